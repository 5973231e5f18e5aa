"""How well the regime fits and the covariance test do on data simulated from Das, Freed, Geng and Kapadia."""

import warnings

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized
from experiments.verdict_panels import square_root_series
from jaxcredit.regimes._published import ECONOMY, MONTHS


def recovery(series: int) -> None:
    simulated = jc.regimes.simulate(ECONOMY, MONTHS, paths=series, seed=1)
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        fits, from_truth = (jc.regimes.fit(simulated.values, start=start) for start in (None, ECONOMY))
    reached = (fits.log_likelihood >= from_truth.log_likelihood - 1e-6).sum()
    right = ((fits.smoothed["high"] > 0.5) == (simulated.regimes == 1)).mean()
    print(f"{series} series of {MONTHS} months from Exhibit 9 Panel A")
    print(fits.status.astype(str).value_counts().to_string(header=False))
    print(f"{reached} reach the fit from the true parameters, which exists for {from_truth.converged.sum()}")
    print(f"Months in the right regime: {right.mean():.1%}")
    print(f"Smallest volatility: {fits.params[['low.v', 'high.v']].min(axis=None):.2g}")
    truth = np.concatenate(
        [np.column_stack([ECONOMY.beta, ECONOMY.theta, ECONOMY.v]).ravel(), ECONOMY.a.ravel()]
    )
    covered = ((fits.params - truth).abs() < 1.96 * fits.std_errors).mean()
    table = pd.DataFrame({"true": truth, "median": fits.params.median(), "95% coverage": covered})
    print(table.to_string(float_format="{:.3g}".format))


def false_regimes(series: int) -> None:
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(MONTHS, series)))
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        fits = jc.regimes.fit(noise)
    preferred = sum(fits[name].bic < fits[name].one_regime_bic for name in fits)
    print(
        f"\nWhite noise: {fits.converged.sum()} of {series} give estimates; the BIC prefers {preferred} to one regime"
    )


def square_root_regimes(series: int) -> None:
    """One regime, whose volatility grows with the level. The two most volatile processes come very near 0."""
    random = np.random.default_rng(1)
    sigmas = np.resize([0.08, 0.12, 0.17, 0.25], series)
    values = pd.DataFrame([square_root_series(random, MONTHS, 0.5, 0.03, sigma) for sigma in sigmas]).T
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        fits = jc.regimes.fit(values)
    found = [fits[name] for name in fits]
    fair = sum(fit.bic < fit.one_regime_bic for fit in found)
    plain = sum(fit.bic < fit.rivals["constant volatility"] for fit in found)
    print(
        f"\nOf {series} CIR series, two regimes beat every rival on {fair}, and a constant volatility on {plain}"
    )


def covariance_test_size(trials: int) -> None:
    """Equal covariances, with the paper's 30 months in one regime and 136 in the other."""
    random, months = np.random.default_rng(1), pd.period_range("1987-01", periods=MONTHS, freq="M")
    regimes, rows = pd.Series(np.arange(MONTHS) < 30, months), {}
    draws = {"normal": random.standard_normal, "t(5)": lambda shape: random.standard_t(5, shape)}
    for (shocks, draw), size in ((pair, size) for pair in draws.items() for size in (15, 29)):
        results = []
        for seed in range(trials):
            firms = jc.comovement.from_series(pd.DataFrame(draw((MONTHS, size)), months))
            options = {"seed": seed, "size": size, "shock": "level", "simulations": 39}
            results.append(jc.comovement.covariance_test(firms, regimes, **options))
        rows[shocks, size] = (pd.concat(results)[["p_value", "simulated_p_value"]] <= 0.05).mean()
    print(f"\nFalse rejections at 5% in {trials} trials, by shocks and firms")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.1%}".format))


def main() -> None:
    recovery(sized(1_000, 2))
    false_regimes(sized(200, 2))
    square_root_regimes(sized(200, 2))
    covariance_test_size(sized(1_000, 1))


if __name__ == "__main__":
    main()
