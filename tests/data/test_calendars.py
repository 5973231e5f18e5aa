"""Every part that reads a timeline, on the less usual ones."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.study import run

PERIODS = 24
OBLIGORS = 120
# The last days of each calendar's periods, with the last day before them.
ENDS = {
    "half-year": pd.date_range("2000-09-30", periods=PERIODS + 1, freq="6ME"),
    "week": pd.date_range("2000-12-29", periods=PERIODS + 1, freq="W-FRI"),
    "quarter": pd.date_range("2000-10-31", periods=PERIODS + 1, freq="3ME"),
    "year": pd.date_range("1990-06-30", periods=PERIODS + 1, freq="12ME"),
}
LENGTHS = {"half-year": 1 / 2, "week": 1 / 52, "quarter": 1 / 4, "year": 1}


@pytest.fixture(params=ENDS)
def frequency(request):
    return request.param


@pytest.fixture
def tape(frequency):
    """Simulated rows, each its own obligor, with the share of its period at risk."""
    random, ends = np.random.default_rng(0), ENDS[frequency]
    step = np.repeat(np.arange(PERIODS), OBLIGORS)
    x = random.normal(size=len(step))
    event = random.random(len(step)) < 0.04 * np.exp(0.5 * x)
    days = (ends[step + 1] - ends[step]).days.to_numpy()
    day = random.integers(days)
    return pd.DataFrame(
        {
            "obligor": np.tile(np.arange(OBLIGORS), PERIODS),
            "period": ends[step + 1],
            "event": event.astype(int),
            "day": (ends[step] + pd.to_timedelta(day + 1, "D")).where(event),
            "x": x,
            "share": np.where(event, (day + 0.5) / days, 1.0),
        }
    )


@pytest.fixture
def panel(tape):
    return jc.Panel.from_frame(tape, event_date="day", after_default="keep_cured")


def test_continuous_timing_counts_the_true_days(panel, frequency):
    rows = panel.to_frame()
    fit = jc.fit(jc.Intensity(timing="continuous"), panel)
    rate = rows["event"].sum() / (rows["share"].sum() * LENGTHS[frequency])
    assert np.exp(fit.params["intercept"]) == pytest.approx(rate)


def test_a_saved_rolling_fit_keeps_its_calendar(panel, tmp_path):
    rolling = jc.fit_rolling(jc.Intensity(["x"]), panel, window=12)
    jc.save(rolling, tmp_path / "rolling.fit")
    loaded = jc.load(tmp_path / "rolling.fit")
    assert loaded._sample.timeline.same_days(panel.view.timeline)
    predictions = loaded.predict(panel)
    pd.testing.assert_frame_equal(predictions, rolling.predict(panel))
    assert loaded.at(str(panel.periods[-1])).params.equals(rolling.at(panel.periods[-1]).params)
    assert jc.comovement.from_predictions(predictions)._timeline == panel.view.timeline


def test_a_scenario_is_read_on_the_panels_calendar(panel, frequency):
    model = jc.Intensity(["x"]).with_params({"intercept": -2.0, "x": 1.0})
    ahead = panel.view.next_period().to_frame()
    scenario = pd.DataFrame({"period": [str(ahead["period"][0])], "x": 1.0})
    forecast = jc.risk.forecast(model, panel, scenario=scenario)
    expected = -np.expm1(-np.exp(-1.0) * LENGTHS[frequency]) * len(ahead)
    assert forecast.figures([jc.risk.ExpectedDefaults()])["value"].item() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Too few days")
def test_a_distance_to_default_is_known_before_its_row_begins(panel, frequency):
    days = pd.bdate_range(ENDS[frequency][-4] - pd.Timedelta(days=800), ENDS[frequency][-1])
    equity = 100 * np.exp(np.random.default_rng(0).normal(0, 0.02, len(days)).cumsum())

    def distance(equity):
        frame = pd.DataFrame({"obligor": 0, "date": days, "equity": equity, "debt": 80.0, "rate": 0.03})
        fit = jc.merton.fit_rolling(jc.merton.Prices.from_frame(frame), frequency=frequency)
        return fit.add_to(panel, "dtd").to_frame()

    rows = distance(equity)
    crashed = distance(np.where(days > ENDS[frequency][-2], equity / 2, equity))
    assert np.isfinite(rows.query("obligor == 0")["dtd"].iloc[-1])
    np.testing.assert_allclose(crashed["dtd"], rows["dtd"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("frequency", ["half-year", "week"])
def test_a_study_runs_to_its_report(tape, tmp_path):
    tape.to_csv(tmp_path / "tape.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'title = "Simulated"\n[data]\npath = "tape.csv"\nevent_date = "day"\nafter_default = "keep_cured"\n'
        '[data.derive]\npast = { kind = "past_defaults", half_life = 0.5 }\n'
        '[models.main]\ncovariates = ["x", "past"]\n[rolling]\nwindow = 12\n[clustering]\n[regimes]\n'
    )
    run(tmp_path / "study.toml", out=tmp_path / "results")
    assert (tmp_path / "results" / "report.html").is_file()
