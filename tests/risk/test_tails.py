"""Simulated tails against brute force, and lattices against exact convolution."""

import gc
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from jaxcredit import risk
from jaxcredit._core._precision import in_float64
from jaxcredit.risk import _engines, _indexed, _sample, _sampling, _setup, _shelf

pytestmark = pytest.mark.slow

LOANS = 64
MODEL = jc.Intensity(["macro", "own"]).with_params({"intercept": -2.5, "macro": 0.8, "own": 0.6})
PERSISTENCE, SPREAD = np.array([0.8, 0.5]), np.array([0.7, 0.9])
DYNAMICS = risk.Dynamics(
    ["macro", "own"],
    "quarter",
    np.zeros(2),
    PERSISTENCE,
    np.array([np.diag(SPREAD**2 * part) for part in ([1, 0], [0, 0], [0, 1])]),
)
TAILS = [risk.ExpectedLoss(), risk.ExpectedShortfall(0.99), risk.ExpectedShortfall(0.999)]


def one_period(**columns):
    frame = pd.DataFrame(columns).rename_axis("obligor").reset_index()
    return jc.Panel.from_frame(frame.assign(period="2020Q4", event=0), frequency="quarter")


TODAY = one_period(macro=np.full(LOANS, 0.5), own=0.0)


def shortfall(pmf, level, losses=None):
    losses = np.arange(len(pmf)) if losses is None else losses
    worst = np.clip(pmf.cumsum() - level, 0, pmf)
    return worst @ losses / (1 - level)


def tails_of(pmf):
    return [pmf @ np.arange(len(pmf)), shortfall(pmf, 0.99), shortfall(pmf, 0.999)]


def require_true_errors(forecast, truth):
    """Over 12 seeds the mean is unbiased, and the spread is about the stated error."""
    tables = np.array([forecast(seed).figures(TAILS) for seed in range(12)])
    values, errors = tables[..., 0], np.sqrt((tables[..., 1] ** 2).mean(0)) + 1e-12
    assert np.all(np.abs(values.mean(0) - truth) < 3.5 * errors / np.sqrt(12))
    assert np.all((values.std(0, ddof=1) + 1e-12) / errors < 1.7)
    assert np.all((values.std(0, ddof=1) + 1e-12) / errors > 0.4)
    return errors / truth


def take_the_steps_of(device, monkeypatch):
    for module in (_engines, _sample, _sampling, _setup):
        monkeypatch.setattr(module, "platform", lambda: device)


def count_projections(monkeypatch):
    calls, run = [], _indexed.IndexedProjection.run
    monkeypatch.setattr(_indexed.IndexedProjection, "run", lambda *given: calls.append(1) or run(*given))
    return calls


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_tails_under_dynamics_equal_quadrature(device, monkeypatch):
    """Over two quarters: a grid for the macro shocks, and given those one for an obligor's own."""
    take_the_steps_of(device, monkeypatch)
    grid = np.linspace(-6.5, 6.5, 105)
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(12)

    def paths(start, shocks, column):
        first, second = np.meshgrid(shocks, shocks, indexing="ij")
        early = PERSISTENCE[column] * start + SPREAD[column] * first.ravel()
        return np.stack([early, PERSISTENCE[column] * early + SPREAD[column] * second.ravel()], axis=1)

    hazards = np.exp(-2.5 + 0.8 * paths(0.5, grid, 0)) @ np.exp(0.6 * paths(0.0, nodes, 1)).T / 4
    pds = -np.expm1(-hazards) @ np.outer(node_weights, node_weights).ravel() / (2 * np.pi)
    weights = np.outer(stats.norm.pdf(grid), stats.norm.pdf(grid)).ravel()
    pmf = weights / weights.sum() @ stats.binom.pmf(np.arange(LOANS + 1), LOANS, np.minimum(pds, 1)[:, None])

    def forecast(seed):
        return risk.forecast(MODEL, TODAY, horizon=0.5, dynamics=DYNAMICS, paths=256, seed=seed)

    assert np.all(require_true_errors(forecast, tails_of(pmf)) < 0.02)


def test_tails_under_a_rare_shock_equal_the_closed_form():
    """One year in 500 has a shock, so plain simulation would seldom draw one."""
    model = jc.HierarchicalIntensity([], jc.Shock(), link="exp")
    model = model.with_params(dict(zip(model.names, [np.log(0.02), np.log(0.002), 0.0], strict=True)))
    shocks = np.arange(5)
    pds = 1 - np.exp(-0.02) * 0.5**shocks
    pmf = stats.binom.pmf(shocks, 4, -np.expm1(-0.002 / 4)) @ stats.binom.pmf(
        np.arange(LOANS + 1), LOANS, pds[:, None]
    )
    errors = require_true_errors(
        lambda seed: risk.forecast(model, TODAY, horizon=1, paths=256, seed=seed), tails_of(pmf)
    )
    assert errors[-1] < 0.02


def test_a_gpu_takes_no_more_steps_for_more_paths_and_obligors(monkeypatch):
    take_the_steps_of("gpu", monkeypatch)
    calls = count_projections(monkeypatch)
    for paths, obligors in ((256, LOANS), (500, 1_000)):
        calls.clear()
        today = one_period(macro=np.full(obligors, 0.5), own=0.0)
        found = risk.forecast(MODEL, today, horizon=0.5, dynamics=DYNAMICS, paths=paths, seed=0)
        found.figures([risk.ExpectedLoss()])
        # One call finds the way to the tail, and one takes all paths.
        assert (len(calls), found.paths) == (2, paths)


@pytest.mark.parametrize("disk_is_full", [False, True])
def test_paths_beyond_the_memory_budget_give_the_same_figures(disk_is_full, monkeypatch, tmp_path):
    def figures():
        calls.clear()
        found = risk.forecast(MODEL, TODAY, horizon=0.5, dynamics=DYNAMICS, paths=256, seed=0)
        return found.figures(TAILS), len(calls), len(list(tmp_path.glob("*/*")))

    calls = count_projections(monkeypatch)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(_shelf, "_SPARE_DISK", np.inf if disk_is_full else 0)
    expected, simulations, _ = figures()
    with jc.use_devices("cpu", memory=1e-6):
        table, simulated_again, files = figures()
    assert table.equals(expected)
    assert (simulated_again > simulations, files) == ((True, 0) if disk_is_full else (False, 7))
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_paths_are_added_until_a_figure_is_precise(monkeypatch):
    def forecast(precision):
        return risk.forecast(MODEL, TODAY, horizon=0.5, dynamics=DYNAMICS, seed=0, precision=precision)

    found, measure = forecast(0.0015), risk.ExpectedShortfall(0.99)
    value, error = found.figures([measure]).iloc[0]
    assert found.paths > 512
    assert error <= 0.0015 * value
    assert_allclose(found.contributions(0.99)["expected_shortfall"].sum(), value, rtol=1e-10)
    assert found.figures([risk.ValueAtRisk()]).equals(forecast(0.0015).figures([risk.ValueAtRisk()]))
    monkeypatch.setattr(_setup, "_MOST_PATHS", 640)
    with pytest.warns(jc.EstimationWarning, match="still has a simulation error .* after 640 paths"):
        forecast(1e-6).figures([measure])


@pytest.mark.parametrize("paths", [2, 33, 100])
def test_paths_fixes_their_number(paths):
    found = risk.forecast(MODEL, TODAY, horizon=0.5, dynamics=DYNAMICS, paths=paths, seed=0)
    assert found.figures(TAILS)["simulation_error"].gt(0).all()
    assert found.paths == paths


@pytest.mark.parametrize(("link", "timing"), [("softplus", "continuous"), ("exp", "discrete")])
@in_float64
def test_the_fast_projection_in_blocks_equals_the_general_one(
    link, timing, fit, exits, panel, dynamics, monkeypatch
):
    model = jc.Intensity(["dtd", "tbill"], link, timing, offset="stock_return")
    model = model.with_params(fit.params[model.names])
    scenario = pd.DataFrame({"period": ["2004-02"], "market_return": -0.5, "tbill": 3.0})
    monkeypatch.setattr(_engines, "_BLOCK", 256)

    def results():
        options = {"exits": exits, "dynamics": dynamics, "scenario": scenario, "paths": 32, "seed": 0}
        found = risk.forecast(model, panel, horizon=0.25, **options)
        gradient = found._valuation.gradient(risk.ExpectedLoss()).levers
        pds = found._valuation.mean_pds
        return (
            pds,
            found.term_structure["pd"],
            gradient.coefficients,
            gradient.shift[1:],
            gradient.dynamics[1:8],
        )

    fast = results()
    monkeypatch.setattr(_setup, "is_indexed", lambda _: False)
    monkeypatch.setattr(_engines, "_ROWS", 3 * 256 * 8)
    for ours, general in zip(fast, results(), strict=True):
        assert_allclose(ours, general, rtol=1e-10, atol=1e-13)


def concentrated(small, large, **options):
    """The forecast for 300 small loans and a large, safe one, and the small ones' exact pmf in tenths."""
    model = jc.Intensity(["x"]).with_params({"intercept": 0.0, "x": 1.0})
    today = one_period(x=np.log(np.append(np.full(300, 0.02), 0.001)))
    book = pd.DataFrame({"obligor": range(301), "exposure": np.append(small, large), "lgd": 1.0})
    pmf = np.eye(1, 8000)[0]
    for loss in np.round(10 * small).astype(int):
        pmf = np.exp(-0.02) * pmf - np.expm1(-0.02) * np.roll(pmf, loss)
    return risk.forecast(model, today, book, horizon=1, **options), pmf


@pytest.mark.parametrize(("step", "large"), [(1, 1e6), (0.1, 1e9 + 0.37)])
def test_one_large_safe_name_leaves_the_figures_fine(step, large):
    small = step * np.random.default_rng(0).integers(1 / step, 20 / step, 300)
    found, pmf = concentrated(small, large)
    losses = np.append(np.arange(8000) / 10, large + np.arange(8000) / 10)
    pmf = np.append(np.exp(-0.001) * pmf, -np.expm1(-0.001) * pmf)
    exact = {
        risk.ValueAtRisk(0.99): losses[np.searchsorted(pmf.cumsum(), 0.99)],
        risk.ExpectedShortfall(0.99): shortfall(pmf, 0.99, losses),
        risk.LossAtLeast(100.05): pmf[losses > 100.05].sum(),
        risk.TrancheLoss(50, 120): pmf @ np.clip(losses - 50, 0, 70),
    }
    table = found.figures(exact)
    assert_allclose(table["value"], list(exact.values()), rtol=0.0025)
    assert step != 1 or table["value"].iloc[0] == 140
    assert "rounding_error" not in table
    assert found.figures([risk.ValueAtRisk(0.9995)])["value"].item() == pytest.approx(large, rel=0.01)
    assert_allclose(found.contributions()["expected_shortfall"].sum(), table["value"].iloc[1], rtol=1e-9)


@pytest.mark.parametrize("options", [{"unit": 539.0}, {"unit": 9.0, "points": 32}, {"points": 32}])
def test_a_figure_that_rounding_moves_says_so(options):
    found, pmf = concentrated(np.random.default_rng(0).integers(1, 20, 300) * 1.0, 1e6, **options)
    exact = np.searchsorted(np.exp(-0.001) * pmf.cumsum(), 0.99) / 10
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value, _, rounding = found.figures([risk.ValueAtRisk(0.99)]).iloc[0]
    assert rounding >= abs(value - exact)
    assert ["Raise points" in str(warning.message) for warning in caught] == [True] * ("unit" not in options)


@pytest.mark.parametrize("horizon", [1, 0.5])
def test_the_gaussian_yardstick_takes_basels_correlation_from_the_yearly_pd(horizon):
    found = risk.forecast(
        jc.Intensity().with_params({"intercept": np.log(-np.log(0.99))}), TODAY, horizon=horizon
    )
    for given, correlation in ((None, 0.192784), (0.3, 0.3)):
        threshold = stats.norm.ppf(1 - 0.99**horizon) + np.sqrt(correlation) * stats.norm.ppf(0.999)
        expected = LOANS * stats.norm.cdf(threshold / np.sqrt(1 - correlation))
        assert found.gaussian_quantile(correlation=given) == pytest.approx(expected, rel=1e-5)


def test_a_large_forecasts_counts_equal_the_convolution(monkeypatch):
    def counts():
        return risk.forecast(MODEL, one_period(macro=0.5, own=np.linspace(-3, 3, 500))).counts

    convolved = counts()
    for name in ("_counts._QUICK_CASE", "_counts._QUICK_BATCH", "_arrange._CONVOLVED_POINTS"):
        monkeypatch.setattr(f"jaxcredit.portfolio.{name}", 0)
    assert_allclose(counts(), convolved, rtol=0, atol=1e-14)
