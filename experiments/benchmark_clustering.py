"""Times the whole clustering battery: 7 bin sizes and 10,000 simulations on about 400 simulated defaults.

The peer is the same battery in vectorised NumPy, on its own random numbers. Its statistics must equal ours,
and its p-values must agree within simulation error. It leaves out the verdict and the tables.
"""

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments import clustering_peers as peers
from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory, require_agreement, timed
from jaxcredit.diagnostics._clustering import BIN_SIZES
from jaxcredit.diagnostics._regressions import macro_by_period, macro_regressions

SIMULATIONS, AT_ONCE = sized(10_000, 200), sized(1_000, 200)
MACRO = ["industrial_production", "term_spread"]


def statistics(times: np.ndarray, expected: float, recentred: bool | None, regressions: list) -> dict:
    """By test, form and bin size. With `recentred` None, only the upper quartile."""
    found, gaps = {}, np.diff(np.where(np.isinf(times), np.nan, times))
    for size in BIN_SIZES:
        counts = peers.bin_counts(times, size, int(expected / size))
        tests = peers.upper_quartile(counts)
        if recentred is not None:
            tests["dispersion"] = peers.dispersion(
                counts, counts.mean(1, keepdims=True) if recentred else size
            )
        if recentred:
            tests["autoregression"] = np.abs(peers.autoregression(counts))
        found |= {(test, recentred, size): values for test, values in tests.items()}
        if mine := [regression for regression in regressions if regression.bin_size == size]:
            used = {"excess": np.ones(counts.shape), "upper_tail": 1.0 * peers.in_upper_quartile(counts)}
            for one in mine:
                t = np.abs(peers.robust_t(counts, used[one.of], one.values))
                label = one.of, size, one.timing, " + ".join(one.variables)
                found |= {(*label, name): t[:, term] for term, name in enumerate(one.variables)}
    if recentred:
        found["prahl", True, 0] = peers.prahl(gaps)
        gaps = gaps / gaps.mean(1, keepdims=True)
    if recentred is not None:
        found["kolmogorov_smirnov", recentred, 0] = peers.kolmogorov_smirnov(gaps)
    return found


def with_numpy(rescaled: object, panel: jc.Panel, macro: list[str]) -> dict:
    """Each test's statistic and simulated p-value."""
    random, expected, results = np.random.default_rng(0), rescaled.expected, {}
    series = {name: macro_by_period(panel, name, rescaled._by_period > 0) for name in macro}
    bins = {size: int(expected / size) for size in BIN_SIZES}
    for recentred, mean in ((True, None), (False, expected), (None, rescaled.observed)):
        regressions = list(macro_regressions(series, rescaled._by_period, bins)) if recentred else []
        seen = statistics(rescaled.times[None], expected, recentred, regressions)
        reached = dict.fromkeys(seen, 0)
        for _ in range(SIMULATIONS // AT_ONCE):
            defaults = (
                random.poisson(mean, (AT_ONCE, 1)) if mean else np.full((AT_ONCE, 1), rescaled.observed)
            )
            times = random.uniform(0, expected, (AT_ONCE, defaults.max()))
            times = np.sort(np.where(np.arange(defaults.max()) < defaults, times, np.inf), axis=1)
            for key, values in statistics(times, expected, recentred, regressions).items():
                reached[key] += (values >= seen[key] - 1e-9).sum()
        results |= {key: (seen[key][0], reached[key] / SIMULATIONS) for key in seen}
    return results


def check(result: object, theirs: dict) -> None:
    tests = result.tests[~result.tests["test"].str.startswith("joint")].fillna({"bin_size": 0})
    ours = {(r.test, r.recentred, r.bin_size): (r.statistic, r.simulated_p_value) for r in tests.itertuples()}
    for r in result.regressions.dropna(subset="adjusted_p_value").itertuples():
        ours[r.regression, r.bin_size, r.timing, r.variables, r.term] = r.t, r.simulated_p_value
    differences = np.abs([np.abs(ours[key]) - theirs[key] for key in ours]).max(0)
    require_agreement("statistics", differences[0], 1e-7)
    require_agreement("p-values", differences[1], 4.5 * np.sqrt(0.5 / SIMULATIONS))


def main() -> None:
    truth = jc.simulated_truth().with_params({"intercept": -3.74})
    panel, rows, compiled = jc.simulate_panel(truth, obligors=1_160, seed=0), {}, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if event.endswith("backend_compile_duration") else None
    )

    def battery(model: jc.Intensity, macro: list[str]) -> object:
        rescaled = jc.diagnostics.rescale(model, panel)
        return jc.diagnostics.clustering(rescaled, macro=macro, simulations=SIMULATIONS)

    for macro in sized([[], MACRO], [MACRO]):
        cold, warm, result = cold_and_warm(lambda: battery(truth, macro))  # noqa: B023
        seconds, theirs = timed(lambda: with_numpy(result.rescaled, panel, macro))  # noqa: B023
        check(result, theirs)
        compiled.clear()
        for change in ({"intercept": -3.5}, {"industrial_production": 0.0}):
            battery(truth.with_params(change), macro)
        rows[f"{len(macro)} macro variables"] = {
            "first call s": cold,
            "warm s": warm,
            "numpy s": seconds,
            "numpy / warm": seconds / warm,
            "compilations for two more models": len(compiled),
        }
    print(panel)
    print(pd.DataFrame(rows).to_string(float_format="{:.2f}".format))
    print(f"Peak memory {peak_memory():.2f} GB")


if __name__ == "__main__":
    main()
