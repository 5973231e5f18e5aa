"""Times the hierarchical model, with a common layer and 10 parameters, on 1.39 million simulated rows.

One fit is set against the same likelihood in NumPy under scipy's BFGS, from two starts, with a gradient worked
out by hand. No other library rolls this model, so `--earlier PATH` sets the rolling fit against another
checkout of jaxcredit, which must find the same optima.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxcredit as jc
from experiments.duan_panel import INDIVIDUAL, TRUTH, duan_panel, shock_model
from experiments.fresh_process import in_fresh_process
from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory, require_agreement, timed

WINDOW = sized(60, 226)


def numpy_loss(panel: jc.Panel) -> Callable[..., Any]:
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
        f"One fit: first call {cold:.1f} s, warm {warm:.2f} s, log-likelihood {fit.log_likelihood:.3f}, {fit.status}"
    )
    loss = numpy_loss(panel)
    require_agreement("The NumPy likelihood", abs(loss(fit.params.to_numpy()) + fit.log_likelihood), 1e-6)
    # What a user would start from: the standard model, and a shock that ignores the covariates.
    standard = jc.fit(jc.Intensity(INDIVIDUAL, "softplus"), panel).params
    starts = {
        "the standard model": np.array([*standard, 0.0, 0.0, np.log(panel.n_defaults / len(panel)), 0.0]),
        "the true parameters": np.array([TRUTH[name] for name in model.names]),
    }
    for where, start in starts.items():
        seconds, found = timed(lambda: optimize.minimize(loss, start, (True,), "BFGS", jac=True))  # noqa: B023
        require_agreement("BFGS reached more likelihood", -found.fun - fit.log_likelihood, 1e-6)
        print(f"  BFGS from {where}: {seconds:.1f} s, {seconds / warm:.1f}x, reaches {-found.fun:.3f}")


def all_windows() -> tuple[float, float, float, float, pd.DataFrame]:
    """The first and warm times, the host's share of the warm CPU time, the peak memory, and each window's result."""
    warnings.simplefilter("ignore", jc.EstimationWarning)
    panel, model = duan_panel(), shock_model(["financial_dtd"])
    first, _ = timed(lambda: jc.fit_rolling(model, panel, WINDOW))
    cpu, host = time.process_time(), time.thread_time()
    _, warm, rolling = cold_and_warm(lambda: jc.fit_rolling(model, panel, WINDOW), sized(3, 1))
    share = (time.thread_time() - host) / (time.process_time() - cpu)
    found = rolling.params.assign(log_likelihood=rolling.log_likelihood, status=rolling.status.astype(str))
    return first, warm, share, peak_memory(), found


def compare_windows(earlier: Path | None) -> None:
    first, warm, share, peak, found = in_fresh_process(all_windows)
    print(
        f"{len(found)} windows: first call {first:.1f} s, warm {warm:.1f} s, host {share:.0%}, peak {peak:.1f} GB"
    )
    print(f"  {found['status'].value_counts().to_dict()}", flush=True)
    if earlier:
        first, then, _, peak, before = in_fresh_process(all_windows, checkout=earlier)
        require_agreement("The statuses", (found.pop("status") != before.pop("status")).sum(), 0)
        require_agreement("The optima", (found - before).abs().max().max(), 1e-6)
        print(
            f"  earlier: first call {first:.1f} s, warm {then:.1f} s ({then / warm:.1f} times), peak {peak:.1f} GB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["fit", "rolling"])
    parser.add_argument("--earlier", type=Path)
    options = parser.parse_args()
    np.seterr(all="ignore")  # BFGS tries wild points
    if options.only != "fit":
        compare_windows(options.earlier)
    if options.only != "rolling":
        one_fit(duan_panel(), shock_model(["financial_dtd"]))


if __name__ == "__main__":
    main()
