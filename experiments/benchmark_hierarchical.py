"""Times the hierarchical model, with a common layer and 10 parameters, on 1.39 million simulated rows.

One fit is set against the same likelihood in NumPy under scipy's BFGS, from two starts, with the finite
differences that scipy takes by default and with a gradient worked out by hand. The rolling fit is set against
statsmodels rolling the standard model.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

import jaxcredit as jc
from experiments.benchmark_rolling import WINDOW, peer_seconds
from experiments.duan_panel import INDIVIDUAL, TRUTH, duan_panel, shock_model
from experiments.rolling_peers import with_statsmodels
from experiments.timing import cold_and_warm, peak_memory, require_agreement, timed


def numpy_loss(panel: jc.Panel) -> Callable[..., object]:
    """The negative log-likelihood of eq. 22, and on request its gradient."""
    frame = panel.to_frame().assign(one=1.0)
    own, impact = frame[["one", *INDIVIDUAL]].to_numpy(), frame[["one", "dtd"]].to_numpy()
    period, defaults = frame["period"].factorize()[0], np.flatnonzero(frame["event"] == 1)
    starts = np.searchsorted(period, np.arange(period[-1] + 1))
    arrival = frame[["one", "financial_dtd"]].to_numpy()[starts]

    def softplus(values: np.ndarray) -> np.ndarray:
        return np.maximum(values, 0) + np.log1p(np.exp(-np.abs(values)))

    def loss(params: np.ndarray, gradient: bool = False) -> object:
        predictors = own @ params[:6], arrival @ params[6:8], impact @ params[8:]
        calm, rate = softplus(predictors[0]) / 12, softplus(predictors[1]) / 12
        hazards, states = (calm, calm + softplus(predictors[2])), []
        for hazard, prior in zip(hazards, (-rate, np.log(-np.expm1(-rate))), strict=True):
            rows = -hazard
            rows[defaults] = np.log(-np.expm1(-hazard[defaults]))
            states.append(prior + np.add.reduceat(rows, starts))
        total = np.logaddexp(*states)
        if not gradient:
            return -total.sum()
        posterior, slopes = np.exp(states - total), []
        for hazard, weight in zip(hazards, posterior, strict=True):
            slopes.append(-weight[period])
            slopes[-1][defaults] /= -np.expm1(hazard[defaults])
        by_rate = posterior[1] / np.expm1(rate) - posterior[0]
        parts = zip(
            ((slopes[0] + slopes[1]) / 12, by_rate / 12, slopes[1]),
            predictors,
            (own, arrival, impact),
            strict=True,
        )
        return -total.sum(), -np.concatenate(
            [slope * special.expit(at) @ design for slope, at, design in parts]
        )

    return loss


def one_fit(panel: jc.Panel, model: jc.HierarchicalIntensity) -> None:
    cold, warm, fit = cold_and_warm(lambda: jc.fit(model, panel), repeats=3)
    print(
        f"One fit: cold {cold:.1f} s, warm {warm:.2f} s, log-likelihood {fit.log_likelihood:.3f}, {fit.status}"
    )
    loss = numpy_loss(panel)
    require_agreement("The NumPy likelihood", abs(loss(fit.params.to_numpy()) + fit.log_likelihood), 1e-6)
    # What a user would start from: the standard model, and a shock that ignores the covariates.
    standard = jc.fit(jc.Intensity(INDIVIDUAL, "softplus"), panel).params
    starts = {
        "the standard model": np.array([*standard, 0.0, 0.0, np.log(panel.n_defaults / len(panel)), 0.0]),
        "the true parameters": np.array([TRUTH[name] for name in model.names]),
    }
    slopes = {"finite differences": {}, "hand-written gradient": {"args": (True,), "jac": True}}
    for (where, start), (how, options) in itertools.product(starts.items(), slopes.items()):
        seconds, found = timed(lambda: optimize.minimize(loss, start, method="BFGS", **options))  # noqa: B023
        require_agreement("BFGS reached more likelihood", -found.fun - fit.log_likelihood, 1e-6)
        print(f"  BFGS from {where}, {how}: {seconds:.1f} s, {seconds / warm:.1f}x, reaches {-found.fun:.3f}")


def all_windows(panel: jc.Panel, model: jc.HierarchicalIntensity) -> None:
    cold, warm, rolling = cold_and_warm(lambda: jc.fit_rolling(model, panel, WINDOW), repeats=1)
    print(
        f"{len(rolling.periods)} windows: cold {cold:.1f} s, warm {warm:.1f} s, peak {peak_memory():.2f} GB"
    )
    print(f"  {rolling.status.astype(str).value_counts().to_dict()}")
    # statsmodels cannot fit a window in which the dummy is constant.
    standard = jc.fit_rolling(jc.Intensity(INDIVIDUAL[1:]), panel, WINDOW)
    seconds = peer_seconds(with_statsmodels, 1e-3, panel, standard, all_windows=False)
    print(f"  statsmodels, {len(standard.model.names)} parameters: {seconds:.1f} s, {seconds / warm:.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["fit", "rolling"])
    only = parser.parse_args().only
    warnings.simplefilter("ignore", jc.EstimationWarning)
    np.seterr(all="ignore")  # BFGS tries wild points
    panel, model = duan_panel(), shock_model(["financial_dtd"])
    print(panel)
    if only != "fit":
        all_windows(panel, model)
    if only != "rolling":
        one_fit(panel, model)


if __name__ == "__main__":
    main()
