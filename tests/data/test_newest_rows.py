import pickle

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

NAN = np.nan
# 'a' jumps in its last year, 'b' defaults, 'c' leaves, 'd' enters in the last year, and 'e' stops early.
TAPE = pd.DataFrame(
    [
        *[("a", 2009, 0, 0.5), ("a", 2010, 0, -1.5), ("a", 2011, 0, 4.0)],
        *[("b", 2009, 0, 1.0), ("b", 2010, 0, 2.0), ("b", 2011, 1, 3.0)],
        *[("c", 2009, 0, 0.1), ("c", 2010, 0, 0.2), ("c", 2011, 2, 0.3)],
        ("d", 2011, 0, 7.0),
        *[("e", 2009, 0, 8.0), ("e", 2010, 0, 9.0)],
    ],
    columns=["obligor", "period", "event", "x"],
)
EVENTS = pd.DataFrame({"obligor": ["b", "c", "e"], "date": [2011, 2011, 2011], "event": [1, 2, 2]})


def ahead(panel, column="x", period=2012):
    rows = panel.view.next_period().to_frame()
    assert set(rows["period"]) == {period}
    return dict(zip(rows["obligor"], rows[column], strict=True))


def with_rows(frame, *rows):
    return pd.concat([frame, pd.DataFrame(rows, columns=frame.columns)], ignore_index=True)


def lagged(frame=TAPE, lag=1):
    return jc.Panel.from_frame(frame, lag=lag)


def from_events_file(frame=TAPE, events=EVENTS):
    return jc.Panel.from_frame(frame.drop(columns="event"), event=None, lag=1).with_events(
        events, event="event"
    )


def from_ratings(frame=TAPE):
    ratings = frame.assign(rating=frame["event"].map({0: "B", 1: "D", 2: "NR"})).drop(columns="event")
    return jc.Panel.from_frame(ratings, rating_history="rating")


def one_period_on(frame=TAPE):
    """The rows whose obligor is still there, each with the next period's event. The newest have none yet."""
    following = frame.groupby("obligor")["event"].shift(-1)
    rows = frame.assign(event=following.mask((frame["obligor"] == "e") & following.isna(), 2))
    return rows[frame["event"] == 0]


SHAPES = {
    "lag": lagged,
    "lag by column": lambda: lagged(lag={"x": 1}),
    "events file": from_events_file,
    "events file and event_ahead": lambda: jc.Panel.from_frame(
        TAPE.drop(columns="event"), event=None, event_ahead=True
    ).with_events(EVENTS, event="event"),
    "ratings": from_ratings,
    "event_ahead": lambda: jc.Panel.from_frame(one_period_on(), event_ahead=True),
    "empty events": lambda: jc.Panel.from_frame(one_period_on().eval("period = period + 1")),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_newest_rows_are_forecast_and_not_fitted(shape):
    panel = SHAPES[shape]()
    assert ahead(panel) == {"a": 4.0, "d": 7.0}
    assert panel.view.has_newest_rows
    assert panel.view.forecast_notes(["x"]) == []
    assert (list(panel.periods), panel.n_defaults) == ([2010, 2011], 1)
    assert ahead(pickle.loads(pickle.dumps(panel))) == {"a": 4.0, "d": 7.0}


@pytest.mark.parametrize("shape", [name for name in SHAPES if name != "empty events"])
def test_an_earlier_end_forecasts_all_who_were_alive_then(shape):
    assert ahead(SHAPES[shape]().between(last=2010), period=2011) == {"a": -1.5, "b": 2.0, "c": 0.2, "e": 9.0}


def test_without_newer_rows_the_last_ones_serve_and_a_note_says_so():
    panel = jc.Panel.from_frame(TAPE)
    assert ahead(panel) == {"a": 4.0, "d": 7.0}
    assert ahead(panel.between(last=2010), period=2011) == {"a": -1.5, "b": 2.0, "c": 0.2, "e": 9.0}
    assert not panel.view.has_newest_rows
    assert "the covariates are a year old" in panel.view.forecast_notes()[0]


def test_a_longer_lag_counts_the_obligors_that_are_too_new():
    panel = lagged(TAPE.assign(y=TAPE["x"] * 10, z=TAPE["x"] * 100), lag={"x": 2, "y": 1})
    assert [ahead(panel, name) for name in "xyz"] == [{"a": -1.5}, {"a": 40.0}, {"a": 400.0}]
    unlagged, left_out = panel.view.forecast_notes()
    assert "without a lag are a year old: 'z'" in unlagged
    assert "leaves out 1 obligor ('d')" in left_out


def test_the_newest_rows_get_their_own_joined_and_derived_values():
    macro = pd.DataFrame({"year": [2009, 2010, 2011], "rate": [1.0, 2.0, 3.0]})
    panel = (
        lagged()
        .join(macro, period="year", lag=1)
        .derive(
            before=jc.data.Lag("x"),
            mean=jc.data.PeriodMean("x"),
            clipped=jc.data.Winsorise("x", 0.0, 0.5),
            late=jc.data.Step(2012),
        )
        .between(first=2011)
    )
    assert ahead(panel.drop_missing(), "before") == {"a": -1.5}
    rows = panel.view.next_period(["rate", "mean", "clipped", "late"]).to_frame()
    assert rows[["rate", "mean", "clipped", "late"]].to_numpy().tolist() == [[3, 5.5, 4, 1], [3, 5.5, 5.5, 1]]


def test_a_series_that_ends_too_early_keeps_its_last_value_with_a_warning():
    macro = pd.DataFrame({"year": [2009, 2010], "rate": [1.0, 2.0]})
    panel = lagged().join(macro, period="year", lag=1).drop_missing()
    with pytest.warns(
        UserWarning, match="'rate' has no value for all obligors, so it keeps its value for 2011"
    ):
        assert ahead(panel, "rate") == {"a": 2.0, "d": 2.0}
    assert len(panel.view.next_period(["x"])) == 2


def test_a_missing_newest_cell_keeps_the_last_value_and_a_new_obligor_without_one_is_counted():
    panel = lagged(TAPE.assign(x=TAPE["x"].mask(TAPE["period"] == 2011)))
    with pytest.warns(UserWarning, match=r"'x' has no value for 1 obligor \('a'\)"):
        rows = panel.view.next_period()
    assert (rows.to_frame()["x"].tolist(), rows.dropped) == ([-1.5], {"a missing or infinite covariate": 1})


def test_an_obligor_without_the_newer_row_keeps_its_own_values_and_shares_the_others():
    frame = with_rows(TAPE, ("f", 2011, 0, 6.0), ("a", 2012, NAN, 5.0), ("f", 2012, NAN, 6.5))
    panel = jc.Panel.from_frame(frame.assign(rate=frame["period"] - 2000))
    with pytest.warns(UserWarning, match=r"a year old for 1 obligor \('d'\)"):
        rows = panel.view.next_period().to_frame()
    assert rows[["obligor", "x", "rate"]].to_numpy().tolist() == [["a", 5, 12], ["d", 7, 12], ["f", 6.5, 12]]


def test_a_bad_newest_row_stops_the_forecast_and_not_the_fit():
    frame = TAPE.assign(grade=np.where(TAPE["obligor"] == "d", "new", "old"))
    panel = lagged(frame).derive(score=jc.data.Map("grade", {"old": 1}))
    with pytest.raises(jc.InputError, match="'new' is not in the map"):
        panel.view.next_period()


def test_a_period_with_only_its_defaults_known_is_not_fitted():
    frame = with_rows(TAPE, ("a", 2012, NAN, 5.0), ("d", 2012, 1, 8.0))
    with pytest.warns(UserWarning, match="Most outcomes of 2012 are still empty.* 1 default"):
        panel = jc.Panel.from_frame(frame)
    assert (len(panel), ahead(panel)) == (len(TAPE), {"a": 5.0})


def test_a_few_empty_outcomes_in_the_last_period_are_still_forecast():
    with pytest.warns(UserWarning, match="empty in the last row of 1 obligor"):
        panel = jc.Panel.from_frame(with_rows(TAPE, ("f", 2011, NAN, 6.0)))
    assert (len(panel), ahead(panel)) == (len(TAPE), {"a": 4.0, "d": 7.0, "f": 6.0})


def test_empty_cells_that_mean_survival_are_not_taken_for_open_outcomes():
    with pytest.raises(jc.InputError, match='give "" the code 0'):
        jc.Panel.from_frame(TAPE.assign(event=TAPE["event"].replace(0, NAN)))


def test_a_new_obligor_whose_event_is_listed_is_not_forecast():
    with pytest.warns(UserWarning, match="before the obligor's first row"):
        panel = from_events_file(events=with_rows(EVENTS, ("d", 2011, 1)))
    assert ahead(panel) == {"a": 4.0}


def test_taking_some_obligors_forecasts_only_those():
    panel = lagged()
    assert ahead(panel.view.take(panel.to_frame()["obligor"].isin(["a", "b"]).to_numpy())) == {"a": 4.0}


def test_counts_without_defaults_yet_are_forecast():
    counts = pd.DataFrame({"period": [2010, 2011, 2012], "obligors": [9, 8, 20], "defaults": [1, 2, NAN]})
    panel = jc.Panel.from_counts(counts.assign(x=[1.0, 2.0, 3.0]))
    assert panel.view.next_period().to_frame()[["period", "weight", "x"]].to_numpy().tolist() == [
        [2012, 20, 3]
    ]
    assert (panel.n_obligors, panel.n_defaults) == (17, 3)


@pytest.mark.parametrize("events_file", [False, True])
@pytest.mark.parametrize("carry_forward", [0, 1])
def test_a_last_period_of_early_reporters_is_pointed_out(events_file, carry_forward):
    firms = [(f"f{firm}", year, 0, 1.0) for firm in range(86) for year in range(2009, 2012 + (firm < 7))]
    frame = pd.DataFrame([*firms, ("z", 2009, 0, 1.0), ("z", 2010, 1, 1.0)], columns=TAPE.columns)
    events = pd.DataFrame({"obligor": ["z"], "date": [2010], "event": [1]})
    options = {"lag": 1, "carry_forward": carry_forward}
    panel = jc.Panel.from_frame(frame, **options)
    if events_file:
        panel = jc.Panel.from_frame(frame.drop(columns="event"), event=None, **options).with_events(
            events, event="event"
        )
    assert "only 7 of the 86 live obligors" in panel.view.forecast_notes()[0]
    assert 'last = "2011"' in panel.view.forecast_notes()[0]
    assert panel.between(last="2011").view.forecast_notes() == []
    assert len(ahead(panel.between(last="2011"))) == 86


@pytest.mark.filterwarnings("ignore:.*dominates the forecast")
def test_a_firm_that_worsens_in_its_last_year_is_forecast_at_its_newest_value():
    random = np.random.default_rng(0)
    frame = pd.DataFrame([(f"f{n}", year) for n in range(300) for year in range(2004, 2012)])
    frame = frame.set_axis(["obligor", "period"], axis=1).assign(x=random.normal(size=len(frame)))
    hazard = np.exp(-3 + 0.75 * frame.groupby("obligor")["x"].shift())
    frame["event"] = (random.random(len(frame)) < -np.expm1(-hazard)).astype(int)
    panel = jc.Panel.from_frame(
        pd.concat([frame, TAPE[TAPE["obligor"].isin(["a", "d"])]]), lag=1, after_default="keep_first"
    )
    fit = jc.fit(jc.Intensity(["x"]), panel)
    x = np.array([4.0, 7.0])
    intensity = np.exp(fit.params["intercept"] + fit.params["x"] * x)
    pds = -np.expm1(-intensity)
    np.testing.assert_allclose(fit.forecast(panel).set_index("obligor").loc[["a", "d"], "pd"], pds)

    forecast = jc.risk.forecast(
        fit, panel, pd.DataFrame({"obligor": ["a", "d"], "exposure": 1.0, "lgd": 1.0})
    )
    expected = jc.risk.ExpectedDefaults()
    assert forecast.figures([expected])["value"].item() == pytest.approx(pds.sum())
    slope = forecast.sensitivities(expected).loc[("parameter", "x"), "derivative"]
    assert slope == pytest.approx((x * intensity * np.exp(-intensity)).sum())

    known = fit.model.with_params({"intercept": -3.163, "x": 0.782})
    alone = jc.risk.forecast(known, panel, pd.DataFrame({"obligor": ["a"], "exposure": 1.0, "lgd": 1.0}))
    assert alone.figures([expected])["value"].item() == pytest.approx(0.619, abs=5e-4)
