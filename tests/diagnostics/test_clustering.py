import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from experiments import clustering_peers as peers
from jaxcredit._core import _threads
from jaxcredit.diagnostics import _p_values, clustering, fisher_dispersion, prahl, rescale
from jaxcredit.diagnostics._battery import Battery
from jaxcredit.diagnostics._rescale import Rescaled

pytestmark = pytest.mark.optimised

MACRO = ["tbill", "term_spread"]


@pytest.fixture(scope="module")
def truth():
    return jc.simulated_truth().with_params({"intercept": -1.2})


@pytest.fixture(scope="module")
def result(truth, panel):
    return clustering(rescale(truth, panel), [1, 2.5, 6], macro=MACRO, simulations=2000)


@pytest.fixture
def on_clock(panel):
    """Given times on a clock that runs evenly to `expected`."""
    return lambda times, expected: Rescaled(np.sort(times), (), np.full(36, expected / 36), panel)


def row(result, test, size=None, recentred=True):
    tests = result.tests.query("test == @test and recentred == @recentred")
    return (tests if size is None else tests[tests["bin_size"] == size]).squeeze()


@pytest.mark.parametrize(
    ("size", "bins", "w", "printed"),
    [
        (2, 118, 110.5, 0.65),
        (4, 59, 58.0, 0.47),
        (6, 39, 51.2, 0.07),
        (8, 29, 46.0, 0.02),
        (10, 24, 35.5, 0.05),
    ],
)
def test_table_2_of_das_duffie_and_kapadia(size, bins, w, printed):
    # Counts with the paper's W: its sum of squares, as deviations of 0, 1 or more from the bin size.
    left, deviations = round(w * size), []
    while left:
        deviations.append(int(np.sqrt(left)))
        left -= deviations[-1] ** 2
    found = fisher_dispersion(size + np.pad(deviations, (0, bins - len(deviations))), size, simulations=1)
    assert found.statistic == pytest.approx(w, abs=0.05)
    assert found.p_value == pytest.approx(printed, abs=0.0055)


def test_table_3s_simulated_columns(on_clock):
    printed = {2: (3.63, 3.18), 4: (6.25, 5.90), 6: (8.81, 8.42), 8: (11.12, 10.69), 10: (13.71, 13.26)}
    times = np.random.default_rng(0).uniform(0, 236, 241)
    # The paper's bins vary a little in size, which gives it 118 of size 2 but 24 of size 10.
    for expected, sizes in ((236.5, [2, 4, 6, 8]), (240.5, [10])):
        found = clustering(on_clock(times, expected), sizes, simulations=20_000)
        for size in sizes:
            means = [
                row(found, f"upper_quartile_{of}", size, False).simulated_mean for of in ("mean", "median")
            ]
            assert_allclose(means, printed[size], atol=0.03)


def test_prahls_moments_at_240_gaps():
    assert_allclose(_p_values.prahl_moments(240), (0.3671, 0.0156), atol=1e-4)
    random = np.random.default_rng(0)
    simulated = peers.prahl(random.exponential(size=(20_000, 240)))
    assert_allclose((simulated.mean(), simulated.std()), (0.3671, 0.0156), atol=4e-4)
    gaps = random.exponential(7.0, 240)
    found, statistic = prahl(gaps), peers.prahl(gaps[None])[0]
    assert found.statistic == pytest.approx(statistic)
    assert found.p_value == pytest.approx(stats.norm.sf(statistic, 0.3671, 0.0156), abs=0.003)
    assert found.simulated_p_value == pytest.approx((simulated >= statistic).mean(), abs=0.02)


def test_simulated_dispersion_equals_enumeration():
    counts, grid = np.array([0, 4, 1]), np.indices((20, 20, 20)).reshape(3, -1).T
    chance = stats.poisson.pmf(grid, 1.5).prod(1)
    stated = fisher_dispersion(counts, 1.5)
    exact = chance[((grid - 1.5) ** 2).sum(1) >= ((counts - 1.5) ** 2).sum()].sum()
    assert stated.simulated_p_value == pytest.approx(exact, abs=4 * stated.simulation_error)
    recentred, same_total = fisher_dispersion(counts, 9.0, recentred=True), grid.sum(1) == 5
    exact = chance[same_total & ((grid**2).sum(1) >= 17)].sum() / chance[same_total].sum()
    assert recentred.simulated_p_value == pytest.approx(exact, abs=4 * recentred.simulation_error)
    assert_allclose((recentred.statistic, recentred.p_value), stats.chisquare(counts))


@pytest.mark.parametrize("size", [1, 2.5, 6])
def test_count_tests_equal_numpy_and_statsmodels(result, size):
    counts = result.rescaled.counts(size)
    tail = counts[counts >= np.percentile(counts, 75)]
    assert row(result, "upper_quartile_mean", size).statistic == pytest.approx(tail.mean())
    assert row(result, "upper_quartile_median", size).statistic == np.median(tail)
    assert row(result, "dispersion", size, False).statistic == pytest.approx(
        ((counts - size) ** 2).sum() / size
    )
    assert_allclose(
        row(result, "dispersion", size)[["statistic", "p_value"]].tolist(), stats.chisquare(counts)
    )
    ols = sm.OLS(counts[1:], sm.add_constant(counts[:-1])).fit()
    ours = result.regressions.query("regression == 'autoregression' and bin_size == @size")
    assert_allclose(ours[["estimate", "std_error", "p_value"]].T, [ols.params, ols.bse, ols.pvalues])
    assert_allclose(ours["r_squared"], ols.rsquared)
    test = row(result, "autoregression", size)
    assert_allclose([test.statistic, test.p_value], [ols.tvalues[1], ols.pvalues[1]])
    moments = result.moments.query("bin_size == @size").squeeze()
    names = ["mean", "variance", "skewness", "kurtosis"]
    assert_allclose(moments[names].tolist(), np.add(stats.describe(counts)[2:], [0, 0, 0, 3]))
    theory = np.add(stats.poisson.stats(size, moments="mvsk"), [0, 0, 0, 3])
    assert_allclose(moments[[f"model_{name}" for name in names]].tolist(), theory)


def test_gap_tests_equal_scipy(result):
    gaps = result.rescaled.gaps
    for recentred, scale in ((False, 1), (True, gaps.mean())):
        ours, theirs = (
            row(result, "kolmogorov_smirnov", None, recentred),
            stats.kstest(gaps, "expon", (0, scale)),
        )
        assert_allclose(
            [ours.statistic, ours.p_value], [theirs.statistic * np.sqrt(len(gaps)), theirs.pvalue]
        )
    lilliefors = stats.goodness_of_fit(stats.expon, gaps, known_params={"loc": 0}, statistic="ks", rng=0)
    assert row(result, "kolmogorov_smirnov").simulated_p_value == pytest.approx(lilliefors.pvalue, abs=0.045)
    assert row(result, "prahl").statistic == pytest.approx(peers.prahl(gaps[None])[0])
    assert_allclose(result.moments.iloc[-1][["mean", "skewness"]].tolist(), [gaps.mean(), stats.skew(gaps)])


def test_macro_regressions_equal_statsmodels(result, frame):
    size, rescaled = 2.5, result.rescaled
    counts, monthly = rescaled.counts(size), frame.groupby("period")[MACRO].first()
    edges, closes = size * np.arange(len(counts) + 1), rescaled._by_period.cumsum()
    overlap = np.diff(np.clip(edges[:, None], closes - rescaled._by_period, closes), axis=0)
    values = {"prior": monthly.iloc[(overlap > 0).argmax(1)], "current": overlap / size @ monthly}
    usual = row(result, "upper_quartile_mean", size, False).simulated_mean
    samples = {"excess": (counts >= 0, size), "upper_tail": (counts >= np.percentile(counts, 75), usual)}
    tables = result.regressions.query("bin_size == @size and regression != 'autoregression'")
    groups = tables.groupby(["regression", "timing", "variables"])
    assert len(groups) == 2 * 2 * 3
    for (of, timing, names), ours in groups:
        used, mean = samples[of]
        design = sm.add_constant(values[timing][names.split(" + ")].to_numpy()[used])
        ols = sm.OLS(counts[used] - mean, design).fit(cov_type="HC0")
        assert_allclose(
            ours[["estimate", "std_error", "p_value"]].T, [ols.params, ols.bse, ols.pvalues], 1e-6
        )
        assert_allclose(ours["r_squared"], ols.rsquared, 1e-6)


@pytest.mark.usefixtures("x64")
def test_kernels_equal_numpy_on_many_histories():
    random = np.random.default_rng(0)
    macro = {name: random.normal(size=50) for name in "ab"}
    plan = Battery.simulate(150, np.full(50, 2.57), [1.0, 2.0, 4.0], macro, 1, random).plan
    times = np.sort(128.5 * random.beta(1, 1.3, (600, 150)), axis=1)
    measured = plan.measure(times)
    for size, bins in plan.bins.items():
        counts = peers.bin_counts(times, size, bins)
        expected = peers.upper_quartile(counts) | {"autoregression": peers.autoregression(counts)}
        for name, values in expected.items():
            assert_allclose(measured[size][name], values, atol=1e-10)
        for one in (one for one in plan.regressions if one.bin_size == size):
            used = 1.0 * (peers.in_upper_quartile(counts) | (one.of == "excess"))
            assert_allclose(
                measured[size][one.key][1:].T, peers.robust_t(counts, used, one.values), 1e-6, 1e-8
            )


def test_joint_upper_quartile_tests_equal_a_direct_simulation(result):
    random, rescaled, sizes = np.random.default_rng(0), result.rescaled, [1, 2.5, 6]

    def means(times):
        counts = [peers.bin_counts(times, size, int(rescaled.expected / size)) for size in sizes]
        return np.round([peers.upper_quartile(one)["upper_quartile_mean"] for one in counts], 9)

    seen = means(rescaled.times[None])
    for recentred, rate in ((False, 1), (True, rescaled.observed / rescaled.expected)):
        simulated = means(random.exponential(1 / rate, (4000, 2 * rescaled.observed)).cumsum(1))
        joint = row(result, "joint_upper_quartile_mean", None, recentred)
        assert joint.p_value == pytest.approx((simulated >= seen).any(0).mean(), abs=0.045)
    simulated = means(random.uniform(0, rescaled.expected, (4000, rescaled.observed)))
    smallest = (stats.rankdata(-simulated, "max", axis=1) / 4000).min(0)
    expected = (smallest <= (simulated >= seen).mean(1).min()).mean()
    assert joint.simulated_p_value == pytest.approx(expected, abs=0.045)


def test_adjusting_independent_tests_gives_sidaks_correction():
    simulated = np.random.default_rng(0).random((5, 50_000))
    observed = np.array([0.99, 0.95, 0.8, 0.5, 0.1])
    assert_allclose(_p_values.adjusted_p_values(observed, simulated), 1 - observed**5, atol=0.01)


@pytest.mark.usefixtures("x64")
def test_no_simulated_p_value_rejects_true_intensities_too_often(monkeypatch):
    """2,000 histories with exits, daily dates, a baseline and obligors that default in droves."""
    # The papers' p-values play no part here, and the exact Kolmogorov-Smirnov one is slow.
    monkeypatch.setattr(_p_values, "kolmogorov_smirnov_p_value", lambda *_: np.nan)
    baseline = jc.Baseline.intra_month([10, 1, 10, 1])
    model = jc.Intensity(["dtd"], timing="continuous", baseline=baseline)
    never = model.with_params({"intercept": -50.0, "dtd": 0.0})
    population = jc.simulate_panel(never, obligors=900, periods=6, seed=0)
    model, stop, by_count = model.with_params({"intercept": 2.0, "dtd": -0.6}), 40.0, {}
    for seed in range(400):
        rescaled = rescale(model, jc.simulate_events(model, population, seed=seed), seed=seed)
        assert rescaled.expected > 5 * stop
        # Stretches of a clock are independent, and those of one length with equally many defaults share simulations.
        for stretch in range(5):
            times = rescaled.times[rescaled.times // stop == stretch] % stop
            by_count.setdefault(len(times), []).append(times)
    random, p_values = np.random.default_rng(0), []
    macro = {"x": random.normal(size=20)}
    for defaults, group in by_count.items():
        battery = Battery.simulate(defaults, np.full(20, stop / 20), [1.0, 2.0], macro, 499, random)
        seen = battery.plan.measure(np.array(group))
        for history in range(len(group)):
            rows, slopes = battery.rows(seen, history), list(battery.slopes(seen, history))
            found = {f"{r.test} {r.recentred} {r.bin_size}": r.simulated_p_value for r in rows}
            found |= {f"{s.regression.key} {s.regression.bin_size}": s.simulated_p_value for s in slopes}
            found["level"] = _p_values.level_p_value(defaults, stop)
            found["macro"] = min(slope.adjusted_p_value for slope in slopes)
            p_values.append(found | {"verdict": np.nanmin([r.adjusted_p_value for r in rows])})
    for level in (0.01, 0.05, 0.1):
        rates = (pd.DataFrame(p_values) <= level).mean()
        margin = stats.norm.isf(0.01 / len(rates)) * np.sqrt(level * (1 - level) / 2000)
        assert rates.max() <= level + margin, rates.idxmax()
        assert rates["verdict"] >= level - margin


@pytest.mark.parametrize(("factor", "word"), [(2.0, "over"), (0.5, "under")])
def test_a_wrong_level_is_not_read_as_clustering(result, on_clock, factor, word):
    right = result.rescaled
    wrong = clustering(
        on_clock(factor * right.times, factor * right.expected),
        factor * np.array([1, 2.5, 6]),
        simulations=2000,
    )
    assert wrong.p_value == result.p_value
    assert row(wrong, "dispersion", factor * 6, False).simulated_p_value < 0.001
    assert (
        f"no more than the model allows (p = {result.p_value:.3f}). The model {word}-predicts"
        in wrong.verdict
    )


@pytest.mark.parametrize(("observed", "expected"), [(0, 3.0), (12, 5.5), (380, 420.0)])
def test_level_p_value_is_where_the_exact_interval_ends(observed, expected):
    p_value = _p_values.level_p_value(observed, expected)
    ends = stats.chi2.ppf([p_value / 2, 1 - p_value / 2], [2 * observed, 2 * observed + 2]) / 2
    assert np.isclose(ends, expected).any()


def test_a_missing_macro_covariate_is_found_and_named():
    firm = {"intercept": -1.5, "dtd": -0.4}
    truth = jc.Intensity(["dtd", "market_return"]).with_params(firm | {"market_return": -5.0})
    panel = jc.simulate_panel(truth, obligors=1000, periods=120, seed=0)
    rescaled = rescale(jc.Intensity(["dtd"]).with_params(firm), panel)
    found = clustering(rescaled, macro=["tbill", "market_return"], simulations=499)
    assert found.clustered
    assert found.verdict.startswith("Defaults cluster more than the model allows (p ≤ 0.002)")
    assert "when 'market_return' is low" in found.verdict
    assert "simulated data" in found.summary()


def test_the_verdict_counts_too_many_short_gaps_but_not_too_few(on_clock):
    random = np.random.default_rng(0)
    singles = random.uniform(0, 400, 350)
    twins = clustering(on_clock(np.append(singles, singles[:50] + 1e-3), 400.5), [16], simulations=499)
    even = clustering(on_clock(random.gamma(3, 1 / 3, 400).cumsum(), 440.5), [1], simulations=499)
    assert row(twins, "kolmogorov_smirnov").adjusted_p_value < 0.01
    assert row(even, "kolmogorov_smirnov").simulated_p_value < 0.01
    assert row(even, "kolmogorov_smirnov").adjusted_p_value > 0.99


def test_too_few_bins_stop_only_their_tests(on_clock):
    times = np.random.default_rng(0).uniform(0, 30, 30)
    found = clustering(on_clock(times, 30.5), [2, 10, 16], macro=["tbill"], simulations=99)
    assert row(found, "dispersion", 16).not_run == "needs 2 bins, and has 1"
    assert row(found, "upper_quartile_mean", 10).not_run == "needs 4 bins, and has 3"
    assert row(found, "autoregression", 10).not_run == "needs 5 bins, and has 3"
    assert row(found, "dispersion", 10).not_run == ""
    assert (found.tests["simulated_p_value"].isna() == (found.tests["not_run"] != "")).all()
    assert set(found.regressions.query("bin_size == 2")["not_run"]) == {"", "needs 17 bins, and has 15"}
    assert set(found.regressions.query("regression == 'excess' and bin_size == 16")["not_run"]) == {
        "needs 5 bins, and has 1"
    }
    assert "30 defaults could show little" in found.verdict


@pytest.mark.parametrize("times", [[], [3.0]])
def test_without_defaults_only_the_level_is_tested(on_clock, times):
    found = clustering(on_clock(np.array(times), 12.0), macro="tbill", simulations=99)
    assert found.clustered is None
    assert found.tests["simulated_p_value"].isna().all()
    assert "cannot be tested" in found.summary()
    assert "over-predicts" in found.verdict


def test_degenerate_histories_are_marked(on_clock):
    even = clustering(on_clock(np.arange(40) + 0.5, 40.5), [1], macro="tbill", simulations=99)
    assert row(even, "autoregression", 1).not_run == "the counts vary too little"
    assert even.regressions["not_run"].all()
    assert not even.clustered
    together = clustering(on_clock(np.full(10, 3.0), 10.5), [1], simulations=99)
    assert row(together, "prahl").not_run == "all defaults fall at one time"
    assert together.clustered
    assert "as simultaneous can itself cause that" in together.verdict
    far = clustering(on_clock(np.arange(20) * 250.0, 5000.5), [1, 16], simulations=99)
    assert "1 bin in 50" in row(far, "dispersion", 1).not_run
    assert "over 20 times" in row(far, "dispersion", 16, False).not_run
    assert row(far, "dispersion", 16).not_run == ""
    assert "Check the units" in far.verdict


def test_collinear_and_constant_macro_variables_are_marked(truth, frame):
    frame = frame.assign(twice=2 * frame["tbill"] + 1, flat=0.1, huge=1e9 * frame["tbill"] + 2e12)
    rescaled = rescale(truth, jc.Panel.from_frame(frame, event_date="event_date"))
    table = clustering(rescaled, [2], macro=["tbill", "twice"], simulations=99).regressions
    assert set(table.loc[table["not_run"] != "", "variables"]) == {"tbill + twice"}
    other = clustering(rescaled, [2], macro=["flat", "huge"], simulations=99).regressions
    assert set(other.loc[other["not_run"] != "", "variables"]) == {"flat", "flat + huge"}
    columns = ["t", "simulated_p_value"]
    assert_allclose(other.query("term == 'huge'")[columns], table.query("term == 'tbill'")[columns], 1e-8)


@pytest.mark.usefixtures("result")
def test_other_models_and_bin_sizes_do_not_recompile(truth, panel, compilations):
    for intercept, sizes in ((-0.5, [1, 3]), (-2.0, [2, 4, 5, 7])):
        rescaled = rescale(truth.with_params({"intercept": intercept}), panel.between(2002))
        clustering(rescaled, sizes, macro=MACRO, simulations=700)
    assert compilations == []


@pytest.mark.usefixtures("result")
def test_other_panels_do_not_recompile(truth, compilations):
    panels = [
        jc.simulate_panel(truth, obligors=count, periods=periods, seed=2)
        for count, periods in ((200, 50), (3000, 60))
    ]
    assert panels[0].n_defaults < 400 < 800 < panels[1].n_defaults
    clocks = [rescale(truth, each) for each in panels]
    compilations.clear()
    for rescaled in clocks:
        clustering(rescaled, [2, 4], macro=MACRO, simulations=100)
    assert compilations == []


def test_results_depend_on_the_seed_but_not_on_the_threads(result, monkeypatch):
    monkeypatch.setattr(_threads, "_MOST_THREADS", 1)
    again, other = (clustering(result.rescaled, [1, 2.5, 6], simulations=2000, seed=seed) for seed in (0, 1))
    pd.testing.assert_frame_equal(again.tests, result.tests)
    assert 0 < abs(other.p_value - result.p_value) < 6 * result.simulation_error


def test_bad_requests_are_refused(result, panel):
    rescaled = result.rescaled
    for call, message in [
        (lambda: clustering(panel), "result of rescale"),
        (lambda: clustering(rescaled, [2, 0]), "bin size is a positive number"),
        (lambda: clustering(rescaled, []), "bin size is a positive number"),
        (lambda: clustering(rescaled, simulations=10), "no p-value can reach 0.05"),
        (lambda: clustering(rescaled, simulations=10**8), "above the limit"),
        (lambda: clustering(rescaled, significance=5), "between 0 and 1"),
        (lambda: clustering(rescaled, macro=["dtd"]), "'dtd' differs"),
        (lambda: clustering(rescaled, macro=["t_bill"]), "Did you mean 'tbill'"),
        (lambda: fisher_dispersion([1, -2, 3], 2), "row 1"),
        (lambda: fisher_dispersion([1, 2.5], 2), "not a whole number"),
        (lambda: fisher_dispersion([1], 2), "at least 2 counts"),
        (lambda: fisher_dispersion([0, 0], 2, recentred=True), "Every count is 0"),
        (lambda: prahl([1.0, np.nan, 2.0]), "row 1"),
        (lambda: prahl(np.ones((2, 2))), "one row of numbers"),
        (lambda: prahl([0, 0, 0]), "Every gap is 0"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            call()
