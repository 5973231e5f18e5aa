"""Times a batch of 200 switching AR(1) fits against statsmodels, on series simulated from Exhibit 9.

Our time includes every start, the standard errors and the smoothed probabilities. statsmodels gets the series
in percent, which suits its optimiser, and only its successful fits are timed: from its own start, and from the
true parameters, which a user would not have.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.regime_peers import markov_regression, their_params
from experiments.size import sized
from experiments.timing import cold_and_warm, require_agreement, timed
from jaxcredit.regimes._published import ECONOMY, MONTHS

SERIES, PEER_SERIES = sized(200, 2), sized(30, 2)
PERCENT = jc.regimes.SwitchingAR(ECONOMY.beta, 100 * ECONOMY.theta, 100 * ECONOMY.v, ECONOMY.a)


def peer_fit(series: pd.Series, start: Any) -> Any:
    try:
        return markov_regression(100 * series).fit(start)
    except (np.linalg.LinAlgError, RuntimeError):
        return None


def peer_row(data: pd.DataFrame, fits: jc.regimes.RegimeFits, start: Any) -> dict[str, float]:
    """A success is a fit that returns. It is sound if it has no collapsed variance and reaches our optimum."""
    seconds, sound = [], 0
    for name in data.columns[:PEER_SERIES]:
        spent, result = timed(lambda: peer_fit(data[name], start))  # noqa: B023
        if result is None or not np.isfinite(result.llf):
            continue
        seconds.append(spent)
        gap = result.llf + (MONTHS - 1) * np.log(100) - fits.log_likelihood[name]
        sound += abs(gap) < 1e-3 and result.params[-2:].min() > 1e-5
    return {
        "tried": PEER_SERIES,
        "returned": len(seconds),
        "at our optimum": sound,
        "ms": 1e3 * np.mean(seconds),
    }


def main() -> None:
    data = jc.regimes.simulate(ECONOMY, MONTHS, paths=SERIES, seed=0).values
    cold, warm, fits = cold_and_warm(lambda: jc.regimes.fit(data))
    for name in data.columns[:PEER_SERIES]:
        theirs = markov_regression(data[name]).loglike(their_params(fits[name].model))
        require_agreement("log-likelihood", abs(theirs - fits.log_likelihood[name]), 1e-8)
    print(f"{fits.converged.sum()} of {SERIES} fitted: cold {cold:.2f} s, warm {warm:.2f} s")
    longer = jc.regimes.simulate(ECONOMY, 2 * MONTHS, seed=1).values[0]
    further, _ = timed(lambda: jc.regimes.fit(longer, starts=24))
    print(f"the first fit of a series of another length, with other starts: {further:.2f} s")
    with warnings.catch_warnings(action="ignore"):
        starts = {"own start": None, "true start": their_params(PERCENT)}
        table = pd.DataFrame([peer_row(data, fits, start) for start in starts.values()], index=list(starts))
    ratios = {
        f"/ {name}": table["ms"] * SERIES / 1e3 / ours for name, ours in (("warm", warm), ("cold", cold))
    }
    print(
        "statsmodels, per series:", table.assign(**ratios).to_string(float_format="{:.1f}".format), sep="\n"
    )


if __name__ == "__main__":
    main()
