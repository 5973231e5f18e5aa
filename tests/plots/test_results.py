"""Results in a notebook: their figures, and their HTML."""

import io
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxcredit as jc

# As a formula, the second cannot be parsed.
MARKUP, FORMULA = "<script>x</script>", r"$\x$"


@pytest.fixture(scope="module")
def panel(panel):
    frame = panel.to_frame().rename(columns={"dtd": MARKUP, "industrial_production": FORMULA})
    frame["obligor"] = FORMULA + frame["obligor"].astype(str)
    return jc.Panel.from_frame(frame, event_date="event_date")


@pytest.fixture(scope="module")
def fit(panel):
    return jc.fit(jc.Intensity([MARKUP, FORMULA]), panel)


@pytest.fixture(scope="module")
def rolling(fit, panel):
    return jc.fit_rolling(fit.model, panel, 24)


@pytest.fixture(scope="module")
def forecast(fit, panel):
    return jc.risk.forecast(fit, panel)


@pytest.fixture(scope="module")
def firms():
    pds = jc.comovement.simulate_pds(seed=0, firms=12)
    pds["rating"] = pd.Categorical(pds["rating"]).rename_categories([MARKUP, FORMULA, "a\x1b"])
    return jc.comovement.from_pds(pds, obligor="obligor", value="pd", group="rating")


@pytest.fixture(scope="module")
def regime_fit(firms):
    return jc.regimes.fit(firms.mean().rename(FORMULA))


def texts(figure):
    """Those of a figure that has been saved, which is when a formula would be parsed."""
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in figure.findobj(Text)]


def drawn(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line.get_ydata()


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.texts = set(), []
        self.source = result._repr_html_()
        self.feed(self.source)
        assert "table" in self.tags
        assert self.tags <= {"div", "table", "thead", "tbody", "tr", "th", "td"}
        assert self.source.startswith('<div class="tex2jax_ignore mathjax_ignore">')

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_a_fit_shows_its_estimates(fit):
    figure = fit.plot()
    assert {MARKUP, FORMULA} <= set(texts(figure))
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), fit.params)
    assert {MARKUP, FORMULA, f"{fit.params[MARKUP]:.5g}"} <= set(Page(fit).texts)
    assert Page(pickle.loads(pickle.dumps(fit.summary()))).source == Page(fit).source


def test_a_rolling_fit_shows_its_paths_and_its_forecasts(rolling, panel):
    paths = rolling.plot()
    assert {MARKUP, FORMULA} <= set(texts(paths)) & set(Page(rolling).texts)
    np.testing.assert_array_equal(drawn(paths.axes[1], "model"), rolling.params[MARKUP])
    expected = rolling.predict(panel).groupby("period")["pd"].sum()
    np.testing.assert_allclose(drawn(rolling.plot(panel).axes[0], "expected"), expected)
    for kind in ("calibration", "cumulative"):
        assert "perfect calibration" in texts(rolling.plot(panel, kind))


def test_a_fit_shows_its_curves_and_its_shocks(panel):
    curved = jc.fit(jc.Intensity([jc.Spline(MARKUP, df=3)]), panel)
    assert MARKUP in texts(curved.plot(panel, "curves"))
    points = pd.DataFrame({"value": [1, 2], "lower": 0, "upper": 3}).rename_axis(FORMULA)
    assert {MARKUP, FORMULA} <= set(texts(jc.Curve(MARKUP, points, "").plot()))

    shocked = jc.fit(jc.HierarchicalIntensity([MARKUP], common=jc.Shock()), panel)
    counts, strips = shocked.plot(panel, "shocks").axes
    assert counts.patches[0].get_data().values.sum() == panel.n_defaults
    posterior = shocked.shock_probabilities(panel)["common"].fillna(0)
    np.testing.assert_array_equal(strips.patches[0].get_data().values, posterior)


def test_a_fit_shows_the_days_of_defaults_with_its_baseline(fit, panel):
    assert "baseline" not in texts(fit.plot(panel, "days"))
    model = jc.Intensity([MARKUP], timing="continuous", baseline=jc.Baseline.intra_month())
    for result in (jc.fit(model, panel), jc.fit_rolling(model, panel, 24)):
        figure = result.plot(panel, "days")
        assert "baseline" in texts(figure)
        assert sum(figure.axes[0].containers[0].datavalues) == panel.n_defaults


def test_accuracy_is_drawn_beside_another(fit, rolling, panel):
    inside, outside = (jc.diagnostics.accuracy(one.predict(panel), panel) for one in (fit, rolling))
    figure = inside.plot(label=MARKUP, beside={FORMULA: outside})
    assert {MARKUP, FORMULA, "Within 1 month"} <= set(texts(figure))
    np.testing.assert_array_equal(drawn(figure.axes[0], FORMULA), outside.power_curve)
    assert f"{inside.accuracy_ratio:.4g}" in Page(inside).texts
    forecasts = {MARKUP: fit.predict(panel), FORMULA: rolling.predict(panel)}
    assert {MARKUP, FORMULA} <= set(Page(jc.diagnostics.compare(forecasts, panel)).texts)


@pytest.mark.slow
def test_verdicts_are_shown_and_drawn(fit, panel):
    backtest = jc.diagnostics.backtest(fit, panel, refit="none")
    rescaled = jc.diagnostics.rescale(fit, panel)
    clustering = jc.diagnostics.clustering(rescaled, [2.0], simulations=100, refit="none")
    grades = jc.diagnostics.validate_grades(fit, panel)
    for result in (backtest, clustering, grades):
        assert result.verdict in Page(result).texts
    assert str(panel.n_defaults) in Page(rescaled).texts
    assert "beyond 99%" in texts(backtest.plot())
    assert "Rescaled defaults, bin size 4" in texts(clustering.plot(bin_size=4))
    assert "exponential" in texts(clustering.plot("gaps"))
    assert "edge of a bin" in texts(clustering.plot("calendar"))
    np.testing.assert_array_equal(drawn(grades.plot().axes[0], "mean PD"), grades.by_grade["mean_pd"])


def test_count_forecasts_are_shown_and_drawn(fit, panel):
    counts = jc.diagnostics.count_forecast(fit, panel)
    figure = counts.plot(by=counts.observed.rename(FORMULA))
    assert f"{FORMULA}: top third" in texts(figure)
    np.testing.assert_array_equal(drawn(figure.axes[0], "predicted"), counts.signature()["predicted"])
    assert f"{counts.log_score.iloc[0]:.4g}" in Page(counts).texts
    calibration = jc.diagnostics.count_calibration(counts, seed=0)
    assert calibration.plot().axes[0].patches[0].get_data().values.sum() == len(panel.periods)
    assert f"{calibration.dispersion:.4g}" in Page(calibration).texts


@pytest.mark.slow
def test_a_forecast_shows_its_tail_and_what_moves_it(forecast):
    stressed = forecast.shifted({MARKUP: -1.0})
    for kind, table in (("losses", stressed.losses), ("defaults", stressed.counts)):
        figure = forecast.plot(kind, label=MARKUP, beside={FORMULA: stressed})
        assert {MARKUP, FORMULA} <= set(texts(figure))
        tail = figure.axes[1].lines[1].get_ydata()
        np.testing.assert_array_equal(tail, table["at_least"].iloc[: len(tail)])
    mean = jc.risk.ExpectedLoss()
    assert {MARKUP, FORMULA} <= set(texts(forecast.plot("sensitivities", mean)))
    most_influential = forecast.influence(mean, "obligor").abs().idxmax()
    assert most_influential in texts(forecast.plot("influence", mean))
    assert set(forecast.figures().index) <= set(Page(forecast).texts)
    stress = forecast.reverse_stress(mean, 1.1 * forecast.figures([mean])["value"].item())
    assert FORMULA in Page(stress).texts


@pytest.mark.slow
def test_regimes_and_firms_are_shown_and_drawn(firms, regime_fit):
    figure = regime_fit.plot()
    assert FORMULA in texts(figure)
    np.testing.assert_array_equal(drawn(figure.axes[1], "smoothed"), regime_fit.smoothed["high"])
    assert "Simulated values" in Page(regime_fit.simulate(3, seed=0)).texts
    assert "high.theta" in Page(regime_fit).texts
    for kind in ("means", "correlations"):
        assert {MARKUP, FORMULA, r"a\x1b"} <= set(texts(firms.plot(kind, regimes=regime_fit)))
    classes = jc.regimes.fit_classes(firms.group_means(), regime_fit)
    assert {MARKUP, FORMULA, r"a\x1b"} <= set(Page(classes).texts)
    assert repr(firms).replace("\x1b", r"\x1b") in Page(firms).texts


@pytest.mark.slow
def test_real_time_probabilities_stand_at_the_last_period_of_their_window(firms, regime_fit):
    rolling = jc.regimes.fit_rolling(firms.mean(), 164, expanding=True)
    lines = {line.get_label(): line for line in regime_fit.plot(rolling=rolling).axes[1].lines}
    np.testing.assert_array_equal(lines["real time"].get_xdata(), lines["filtered"].get_xdata()[-3:])
    # The last window holds the whole series.
    assert lines["real time"].get_ydata()[-1] == pytest.approx(regime_fit.filtered["high"].iloc[-1])
    with pytest.raises(jc.InputError, match="must come from fit_rolling"):
        regime_fit.plot(rolling=regime_fit)


@pytest.mark.slow
def test_fits_to_market_data_are_shown_and_drawn():
    pds = jc.cir.simulate_pds(jc.cir.CIR(0.5, 0.02, 0.05), obligors=5, seed=0)
    cir = jc.cir.fit(pds, obligor="obligor", value="pd")
    np.testing.assert_array_equal(drawn(cir.plot().axes[0], "intensity"), cir.intensities.mean(axis=1))
    assert "kappa" in Page(cir).texts
    prices = jc.merton.Prices.from_frame(jc.merton.simulate_prices(5, 130, seed=0))
    assert "Rows" in texts(jc.merton.fit(prices).plot())
    rolled = jc.merton.fit_rolling(prices, window=4, min_days=15)
    medians = rolled.distances["distance_to_default"].groupby("period").median()
    np.testing.assert_allclose(drawn(rolled.plot().axes[0], "median"), medians)
    assert "asset_vol" in Page(rolled).texts


def test_other_results_show_as_tables(fit, panel):
    assert {MARKUP, FORMULA, repr(panel)} <= set(Page(panel).texts)
    assert MARKUP in Page(jc.risk.fit_dynamics(panel, [MARKUP])).texts
    ratio = jc.likelihood_ratio(jc.fit(jc.Intensity([MARKUP]), panel), fit)
    assert f"{ratio.p_value:.4g}" in Page(ratio).texts
    assert "Bootstrap test from 19 replications: p ≤ 0.05" in Page(jc.BootstrapTest(9.0, np.ones(19))).texts
    assert "0.125" in Page(jc.diagnostics.SingleTest(1.0, 0.125, 0.5, 0.01)).texts


def test_a_figure_that_cannot_be_drawn_says_why(fit, rolling, forecast, panel):
    refusals = {
        "Did you mean 'calibration'": lambda: fit.plot(panel, "calibraton"),
        "needs the panel": lambda: fit.plot(kind="defaults"),
        "panel comes first": lambda: fit.plot("defaults"),
        "no curves": lambda: fit.plot(panel, "curves"),
        "no shocks": lambda: fit.plot(panel, "shocks"),
        "belong to one fit": lambda: rolling.plot(panel, "curves"),
        "takes a Forecast for each label": lambda: forecast.plot(beside=[forecast]),
        "used twice": lambda: forecast.plot(beside={"forecast": forecast}),
        "A measure goes with": lambda: forecast.plot(measure=jc.risk.ExpectedLoss()),
        "beside goes with": lambda: forecast.plot("influence", beside={"other": forecast}),
        "too few for a bin": lambda: jc.diagnostics.rescale(fit, panel).plot(bin_size=1e6),
    }
    for message, call in refusals.items():
        with pytest.raises(jc.InputError, match=message):
            call()


def test_a_figure_keeps_its_look_and_leaves_the_settings_alone(rolling):
    with mpl.rc_context({"font.size": 30, "grid.color": "red"}):
        before = mpl.rcParams.copy()
        figure = rolling.plot()
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert mpl.rcParams.copy() == before
    ticks = [tick for axes in figure.axes for tick in axes.yaxis.majorTicks]
    assert {(tick.label1.get_fontsize(), tick.gridline.get_color()) for tick in ticks} == {(9, "#ECECEC")}


@pytest.mark.slow
def test_matplotlib_waits_for_the_first_figure_and_pyplot_is_never_needed(tmp_path):
    program = """
import sys
import pandas as pd
import jaxcredit as jc
assert "matplotlib" not in sys.modules
jc.Curve("line", pd.DataFrame({"value": [1, 2], "lower": 0, "upper": 3}), "").plot().savefig("curve.svg")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)
    assert "<svg" in (tmp_path / "curve.svg").read_text()
