"""Times `fit_rolling` against warm-started loops of glum, statsmodels and NumPy, on simulated panels.

Each case runs in a fresh process, so that its cold call compiles everything. The peers run in that same
process, on runs of consecutive windows spread over the panel, and their time is scaled by rows to all
windows. `--all-windows` runs them on every window instead.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.rolling_peers import Peer, monthly_rows, roll, with_glum, with_numpy, with_statsmodels
from experiments.timing import cold_and_warm, peak_memory, require_agreement, timed

WINDOW = 60
PANELS = {"small": {"obligors": 1_160, "periods": 304}, "large": {"obligors": 7_950, "periods": 228}}
# Each peer, and how near its own stopping rule brings it to the optimum.
PEERS = {"glum": (with_glum, 1e-2), "statsmodels": (with_statsmodels, 1e-4), "numpy": (with_numpy, 1e-6)}


def peer_seconds(
    peer: Peer, tolerance: float, panel: jc.Panel, rolling: jc.RollingFit, all_windows: bool
) -> float:
    """A peer's time for all windows, once its answers are seen to agree with ours."""
    model, frame = rolling.model, panel.to_frame()
    rows = monthly_rows(frame, model.covariates, model.timing)
    bounds = np.append(frame["period"].searchsorted(panel.periods), len(frame))
    params, errors, count = rolling.params.to_numpy(), rolling.std_errors.to_numpy(), len(rolling.periods)
    runs = [np.arange(1, count)] if all_windows else [count * k // 8 + np.arange(4) for k in (1, 3, 5, 7)]
    seconds = 0.0
    for run in runs:
        windows = [slice(bounds[first], bounds[first + WINDOW]) for first in run]
        spent, estimates = timed(lambda: roll(peer, rows, model.timing, windows, params[run[0] - 1]))  # noqa: B023
        seconds += spent
        for index, (their_params, their_errors) in zip(run, estimates, strict=True):
            require_agreement(peer.__name__, np.abs(their_params - params[index]).max(), tolerance)
            if their_errors is not None:
                require_agreement(peer.__name__, np.abs(their_errors - errors[index]).max(), tolerance)
    return seconds * rolling.n_rows.sum() / rolling.n_rows.iloc[np.concatenate(runs)].sum()


def measure(size: str, timing: str, all_windows: bool) -> dict[str, object]:
    panel = jc.simulate_panel(**PANELS[size], seed=0)
    model = jc.Intensity(jc.simulated_truth().covariates, timing=timing)
    cold, warm, rolling = cold_and_warm(lambda: jc.fit_rolling(model, panel, WINDOW))
    row = {"rows": len(panel), "timing": timing, "cold s": cold, "warm s": warm, "peak GB": peak_memory()}
    for name, (peer, tolerance) in PEERS.items():
        seconds = peer_seconds(peer, tolerance, panel, rolling, all_windows)
        row |= {f"{name} s": seconds, f"{name} / cold": seconds / cold, f"{name} / warm": seconds / warm}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-windows", action="store_true")
    all_windows = parser.parse_args().all_windows
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        cases = [(size, timing) for size in PANELS for timing in ("discrete", "continuous")]
        rows = [pool.submit(measure, *case, all_windows).result() for case in cases]
    print(pd.DataFrame(rows).set_index(["rows", "timing"]).T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
