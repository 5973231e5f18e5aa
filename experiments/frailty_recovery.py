"""On simulated histories with frailty: bias and coverage, and how often each model's 99% quantile is exceeded."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments import frailty_histories as simulated
from experiments.size import sized

MONTHS = 180
TRUTH = pd.Series(
    [simulated.INTERCEPT, simulated.SLOPE, simulated.SD, simulated.PERSISTENCE],
    simulated.MODELS["frailty"].names,
)


def quantile(fit: jc.Fit, portfolio: jc.Panel, seed: int) -> float:
    """Of next year's defaults. Each obligor loses 1, so that is the value at risk."""
    forecast = jc.risk.forecast(
        fit, portfolio, horizon=1, paths=sized(512, 32), seed=seed, unit=1.0, points=512
    )
    return forecast.figures([jc.risk.ValueAtRisk(0.99)])["value"].item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=sized(200, 1))
    histories = parser.parse_args().histories
    warnings.simplefilter("ignore", jc.EstimationWarning)
    tables, statuses, exceeded = [], [], []
    for seed in range(histories):
        random = np.random.default_rng(seed)
        past = simulated.history("frailty", MONTHS, random)
        fits = {name: jc.fit(model, past.counts) for name, model in simulated.MODELS.items()}
        tables.append(fits["frailty"].table())
        statuses.append(str(fits["frailty"].status))
        futures, portfolio = simulated.next_years_defaults(past, 4000, random), simulated.obligors_after(past)
        exceeded.append(
            {name: np.mean(futures > quantile(fit, portfolio, seed)) for name, fit in fits.items()}
        )
    estimates, lower, upper = (
        pd.DataFrame([one[name] for one in tables], range(histories))
        for name in ("estimate", "lower", "upper")
    )
    recovery = {
        "truth": TRUTH,
        "bias": estimates.mean() - TRUTH,
        "median bias": estimates.median() - TRUTH,
        "spread": estimates.std(),
        "95% intervals cover": ((lower <= TRUTH) & (upper >= TRUTH)).mean(),
    }
    print(
        f"{histories} simulated histories of {MONTHS} months: {pd.Series(statuses).value_counts().to_dict()}"
    )
    print(pd.DataFrame(recovery).round(3))
    print("\nHow often next year's defaults exceed the forecast's 99% quantile, in percent")
    print((100 * pd.DataFrame(exceeded).agg(["mean", "sem"])).round(2))


if __name__ == "__main__":
    main()
