"""How often each clustering test rejects at 5%, on simulated histories of about 400 defaults in 244 months.

With known intensities, only the portfolio's total matters: a history is a Poisson count for each day, and
histories with equally many defaults share their simulations. Fitted models and common shocks need obligors,
so those scenarios simulate panels and make the public calls. Name scenarios to run only those.
"""

import argparse
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxcredit as jc
from experiments.size import sized
from jaxcredit._core._progress import track
from jaxcredit.diagnostics._battery import Battery
from jaxcredit.diagnostics._clustering import BIN_SIZES
from jaxcredit.diagnostics._p_values import level_p_value

MONTHS, EXPECTED, SIMULATIONS, LEVEL = 244, 400.5, 499, 0.05
MACRO = "industrial_production"
FIRM = {"intercept": -1.0, "dtd": -0.55, "stock_return": -0.9}
# By test, form and bin size; 0 stands for no bin size.
PValues = dict[tuple[str, str, float], float]


@functools.cache
def population() -> jc.Panel:
    """Firms that enter and leave, and never default."""
    never = jc.Intensity().with_params({"intercept": -50.0})
    return jc.simulate_panel(never, obligors=500, periods=MONTHS, start=1985, seed=0)


def model_of(params: dict[str, float]) -> jc.Intensity:
    return jc.Intensity(list(params)[1:], timing="continuous").with_params(params)


def collect(tests: list, slopes: list[tuple], level: float) -> PValues:
    """`slopes` holds the regression, timing, bin size, and simulated and adjusted p-value of each."""
    found: PValues = {("level", "formula", 0): level}
    for test in tests:
        name = test.test + (", recentred" if test.recentred else "")
        found[name, "simulated", np.nan_to_num(test.bin_size)] = test.simulated_p_value
        found[name, "formula", np.nan_to_num(test.bin_size)] = test.p_value
    found |= {(f"{of} on {timing} macro", "simulated", size): p for of, timing, size, p, _ in slopes}
    found["any macro regression", "simulated", 0] = min(slope[-1] for slope in slopes)
    found["verdict", "simulated", 0] = np.nanmin([test.adjusted_p_value for test in tests])
    return found


class Portfolio:
    """The population's total intensity under the firm covariates, day by day."""

    def __init__(self) -> None:
        frame, model = population().to_frame(), model_of(FIRM)
        frame["intensity"] = np.exp(model.design(population()) @ model.params.to_numpy())
        months = frame.groupby("period").agg(total=("intensity", "sum"), macro=(MACRO, "first"))
        self.by_month = (months["total"] * EXPECTED / months["total"].sum()).to_numpy()
        self.macro = stats.zscore(months["macro"].to_numpy())
        self.month = np.repeat(np.arange(MONTHS), months.index.days_in_month)
        self.flat = self.by_day(np.ones(len(self.month)))
        days = np.datetime64("1985-01-01") + np.arange(len(self.month)).astype("timedelta64[D]")
        self.coupon = self.by_day(np.array([10.0, 1, 10, 1])[jc.Baseline.intra_month()._segment_of(days)])
        missed = self.flat * np.exp(-0.3 * self.macro[self.month])
        self.missed = missed * EXPECTED / missed.sum()

    def by_day(self, weights: np.ndarray) -> np.ndarray:
        return weights * (self.by_month / np.bincount(self.month, weights))[self.month]


@functools.cache
def portfolio() -> Portfolio:
    return Portfolio()


@functools.cache
def battery(defaults: int, expected: float) -> Battery:
    by_month, random = portfolio().by_month * expected / EXPECTED, np.random.default_rng([defaults, 4])
    return Battery.simulate(defaults, by_month, BIN_SIZES, {MACRO: portfolio().macro}, SIMULATIONS, random)


def aggregate(
    histories: int, truth: str, model: str, scale: float = 1.0, noon: bool = False, fitted: bool = False
) -> Iterator[PValues]:
    """Defaults at `scale` times the `truth`, on the clock of the `model`, whose level may be `fitted`."""
    random, rate = np.random.default_rng(1), getattr(portfolio(), model)
    by_count: dict[int, list[np.ndarray]] = {}
    for _ in range(histories):
        day = np.repeat(np.arange(len(rate)), random.poisson(scale * getattr(portfolio(), truth)))
        times = rate.cumsum()[day] - rate[day] * (0.5 if noon else random.random(len(day)))
        by_count.setdefault(len(day), []).append(np.sort(times))
    for defaults, group in track(list(by_count.items()), "Testing"):
        tests = battery(defaults, float(defaults) if fitted else EXPECTED)
        seen = tests.plan.measure(np.array(group) * tests.plan.expected / EXPECTED)
        for history in range(len(group)):
            slopes = [(r.of, r.timing, r.bin_size, *p) for r, _, *p in tests.slopes(seen, history)]
            yield collect(tests.rows(seen, history), slopes, level_p_value(defaults, tests.plan.expected))


def on_panels(histories: int, truth: object, source: Callable[[jc.Panel], object]) -> Iterator[PValues]:
    for seed in track(range(histories), "Testing"):
        panel = jc.simulate_events(truth, population(), seed=seed)
        rescaled = jc.diagnostics.rescale(source(panel), panel, seed=seed)
        result = jc.diagnostics.clustering(
            rescaled, macro=[MACRO], simulations=SIMULATIONS, seed=seed, refit="none"
        )
        slopes = result.regressions.dropna(subset="adjusted_p_value")
        columns = ["regression", "timing", "bin_size", "simulated_p_value", "adjusted_p_value"]
        found = collect(
            list(result.tests.itertuples()), slopes[columns].to_numpy().tolist(), result.level_p_value
        )
        yield found | {("defaults", "mean", 0): rescaled.observed}


def estimated(histories: int, window: int | None) -> Iterator[PValues]:
    """The right specification, with one macro covariate, fitted in sample or in rolling windows."""
    truth = model_of(FIRM | {"intercept": -0.7, MACRO: -0.1})
    return on_panels(
        histories,
        truth,
        lambda panel: jc.fit_rolling(truth, panel, window) if window else jc.fit(truth, panel),
    )


def common_shocks(histories: int) -> Iterator[PValues]:
    """A shock comes once in two years and brings about a tenth of all defaults. A standard model is fitted."""
    shock = jc.Shock(arrival=[], impact=[])
    params = {f"individual.{name}": value for name, value in (FIRM | {"intercept": -1.1}).items()}
    truth = jc.HierarchicalIntensity(individual=list(FIRM)[1:], common=shock, link="exp").with_params(
        params | {"common.arrival.intercept": np.log(0.5), "common.impact.intercept": -4.35}
    )
    return on_panels(histories, truth, lambda panel: jc.fit(model_of(FIRM), panel))


# Each scenario, and its usual number of histories.
SCENARIOS: dict[str, tuple[Callable[[int], Iterator[PValues]], int]] = {
    "true": (functools.partial(aggregate, truth="coupon", model="coupon"), 2000),
    "over-predicted": (functools.partial(aggregate, truth="flat", model="flat", scale=0.75), 1000),
    "level-fitted": (functools.partial(aggregate, truth="flat", model="flat", fitted=True), 1000),
    "in-sample": (functools.partial(estimated, window=None), 200),
    "rolling": (functools.partial(estimated, window=60), 150),
    "ties": (functools.partial(aggregate, truth="coupon", model="coupon", noon=True), 500),
    "missing-covariate": (functools.partial(aggregate, truth="missed", model="flat"), 500),
    "ignored-baseline": (functools.partial(aggregate, truth="coupon", model="flat"), 500),
    "common-shocks": (common_shocks, 150),
}


def report(name: str, p_values: pd.DataFrame) -> None:
    histories, count = len(p_values), ("defaults", "mean", 0)
    size = f", {p_values.pop(count).mean():.0f} defaults on average" if count in p_values else ""
    rates = (p_values <= LEVEL).mean().rename_axis(["test", "p-value", "bin size"])
    error = np.sqrt(LEVEL * (1 - LEVEL) / histories)
    print(
        f"\n{name}: percent of {histories:,} histories rejected{size}; 5% has a standard error of {100 * error:.1f}"
    )
    table = (100 * rates).unstack().rename(columns=lambda size: f"{size:g}" if size else "")
    print(table.to_string(float_format="{:.1f}".format, na_rep=""), flush=True)
    simulated = rates.xs("simulated", level="p-value")
    if name == "true" and simulated.max() > LEVEL + stats.norm.isf(0.01 / len(simulated)) * error:
        raise SystemExit(f"{simulated.idxmax()} rejects a true model too often.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", metavar="scenario", help=", ".join(SCENARIOS))
    parser.add_argument("--histories", type=int, default=sized(None, 1))
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"unknown scenario {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    for name in options.scenarios or SCENARIOS:
        run, histories = SCENARIOS[name]
        table = pd.DataFrame(run(options.histories or histories))
        report(name, table.set_axis(pd.MultiIndex.from_tuples(table.columns), axis=1))


if __name__ == "__main__":
    main()
