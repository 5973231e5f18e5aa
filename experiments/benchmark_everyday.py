"""Times an analyst's session on the real panel of US bankruptcies against statsmodels, every call a first call.

It needs `us_bankruptcies.csv` in the folder that JAXCREDIT_DATA names. `--earlier PATH` also times another
checkout of jaxcredit.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.fresh_process import in_fresh_process
from experiments.rolling_peers import Rows, exact_fit, require_exact, with_statsmodels
from experiments.size import sized
from experiments.timing import require_agreement, timed

WINDOW = 5
COVARIATES = [
    "leverage",
    "profitability",
    "liquidity",
    "log_size",
    "leverage_squared",
    "loss",
    "size_by_leverage",
]


def _panel(path: Path) -> jc.Panel:
    frame = pd.read_csv(path)
    frame["leverage_squared"] = frame["leverage"] ** 2
    frame["loss"] = (frame["profitability"] < 0) * 1.0
    frame["size_by_leverage"] = frame["log_size"] * frame["leverage"]
    return jc.Panel.from_frame(frame, obligor="firm", period="year", event="event")


def _statsmodels_loop(rows: Rows, windows: int) -> np.ndarray | None:
    estimate = None
    for first in range(windows):
        estimate = with_statsmodels(rows.window(first, WINDOW), "discrete", estimate)
    return estimate


def measure(path: Path, sizes: list[int]) -> list[tuple[float, ...]]:
    """For each number of covariates: our time to roll and statsmodels', then the same for one fit."""
    panel, times = _panel(path), []
    for size in sizes:
        model = jc.Intensity(COVARIATES[:size])
        to_roll, rolling = timed(lambda: jc.fit_rolling(model, panel, WINDOW))  # noqa: B023
        to_fit, fit = timed(lambda: jc.fit(model, panel))  # noqa: B023
        rows, windows = Rows.of(panel, fit, "discrete"), len(rolling.periods)
        require_exact(rows, rolling, "discrete", range(windows))
        params, errors = exact_fit(rows, "discrete", fit.params.to_numpy())
        require_agreement("Estimates", np.abs(fit.params - params).max(), 1e-6)
        require_agreement("Standard errors", np.abs(fit.std_errors / errors - 1).max(), 1e-5)
        their_roll, last = timed(lambda: _statsmodels_loop(rows, windows))  # noqa: B023
        their_fit, theirs = timed(lambda: with_statsmodels(rows, "discrete", None))  # noqa: B023
        require_agreement("statsmodels", np.abs(rolling.params.iloc[-1] - last).max(), 1e-3)
        require_agreement("statsmodels", np.abs(fit.params - theirs).max(), 1e-3)
        times.append((to_roll, their_roll, to_fit, their_fit))
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path)
    earlier = parser.parse_args().earlier
    if "JAXCREDIT_DATA" not in os.environ:
        print("Skipped: set JAXCREDIT_DATA to the folder of real data.")
        return
    path, sizes = Path(os.environ["JAXCREDIT_DATA"], "us_bankruptcies.csv"), sized([4, 1, 2, 3, 5, 6, 7], [1])
    print("| Model | 16 windows | statsmodels | Ratio | One fit | statsmodels | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for size, row in zip(sizes, in_fresh_process(measure, path, sizes), strict=True):
        pairs = (
            f"{ours:.3f} s | {theirs:.2f} s | {theirs / ours:.1f}" for ours, theirs in (row[:2], row[2:])
        )
        name = f"{size} covariates, first in a new process" if size == sizes[0] else f"then {size}"
        print(f"| {name} | {' | '.join(pairs)} |")
    if earlier:
        ((to_roll, _, to_fit, _),) = in_fresh_process(measure, path, sizes[:1], checkout=earlier)
        print(f"\nEarlier, {sizes[0]} covariates: 16 windows {to_roll:.1f} s, one fit {to_fit:.1f} s")


if __name__ == "__main__":
    main()
