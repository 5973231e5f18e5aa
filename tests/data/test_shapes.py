"""The shapes in which data arrive. Each is made from a panel, and must give that panel back."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcredit as jc
from jaxcredit.data import RatingHistory
from jaxcredit.data._reading._notes import noting

COLUMNS = ["obligor", "period", "event", "dtd", "stock_return"]


def same(panel, expected):
    assert_frame_equal(panel.to_frame()[list(expected.columns)], expected.reset_index(drop=True))


def table(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


def listed(frame):
    return frame.loc[frame["event"] > 0, ["obligor", "event_date", "event"]].rename(
        columns={"event_date": "date"}
    )


def test_events_from_their_own_file(frame, tmp_path):
    listed(frame).to_csv(tmp_path / "events.csv", index=False, date_format="%d-%b-%y")
    rows = jc.Panel.from_frame(frame[COLUMNS].drop(columns="event"), event=None)
    same(rows.with_events(tmp_path / "events.csv", event="event"), frame[[*COLUMNS, "event_date"]])


def test_listed_defaults_join_the_exits_of_a_column(frame):
    exits = jc.Panel.from_frame(frame.assign(event=frame["event"].replace(1, 0)))
    same(exits.with_events(frame[frame["event"] == 1], date="period"), frame[COLUMNS])


def test_rows_dated_in_the_period_before(frame):
    early = frame[COLUMNS].assign(period=frame["period"] - 1)
    same(jc.Panel.from_frame(early, event_ahead=True), frame[COLUMNS])
    rows = jc.Panel.from_frame(early.drop(columns="event"), event=None, lag=1)
    same(rows.with_events(listed(frame), event="event"), frame[COLUMNS])


@pytest.mark.parametrize("lag", [1, 3, {"dtd": 2}, {"dtd": 3, "stock_return": 1}])
def test_lags_equal_a_merge_on_earlier_periods(frame, lag):
    gappy = frame[COLUMNS].drop(frame.index[::11])
    expected = gappy
    for name in COLUMNS[3:]:
        periods = lag.get(name, 0) if isinstance(lag, dict) else lag
        earlier = gappy[["obligor", "period", name]].assign(period=gappy["period"] + periods)
        expected = expected.drop(columns=name).merge(earlier)
    with noting() as notes:
        panel = jc.Panel.from_frame(gappy, lag=lag)
    same(panel, expected)
    assert sum(panel.dropped.values()) == len(gappy) - len(expected)
    assert f"held {(gappy['event'] == 1).sum() - panel.n_defaults} defaults" in notes[0]


def test_columns_can_be_added_after_a_lag(frame):
    panel = jc.Panel.from_frame(frame.set_axis([0] * len(frame)), lag=1).derive(again=jc.data.Lag("dtd"))
    rows = panel.to_frame()
    assert rows["again"].equals(rows.groupby("obligor")["dtd"].shift().rename("again"))


def test_a_status_on_all_rows(frame):
    status = frame[COLUMNS].assign(event=frame.groupby("obligor")["event"].transform("max"))
    same(jc.Panel.from_frame(status, after_default="keep_last"), frame[COLUMNS])


def test_a_status_that_starts_partway_is_not_moved_to_the_end():
    rows = table("obligor period event", ("a", 2001, 0), ("a", 2002, 1), ("a", 2003, 1))
    with pytest.raises(jc.InputError, match=r"starts partway.*keep_first"):
        jc.Panel.from_frame(rows, after_default="keep_last")


@pytest.fixture
def rated(frame):
    """Ratings at each month's end, and the panel that they describe."""
    expected = frame[["obligor", "period", "event"]].assign(grade=np.where(frame["dtd"] > 2, "A", "B"))
    live = expected.assign(period=expected["period"] - 1)
    last = expected.groupby("obligor").tail(1)
    ends = last.assign(grade=last["event"].map({1: "D", 2: "NR"}).fillna(last["grade"]))
    return pd.concat([live, ends], ignore_index=True).drop(columns="event"), expected


def test_a_rating_for_every_period(rated):
    history, expected = rated
    same(jc.Panel.from_frame(history, rating_history="grade"), expected)


def test_rating_actions(rated):
    history, expected = rated
    changed = history["grade"] != history.groupby("obligor")["grade"].shift()
    actions = history[changed].sample(frac=1, random_state=0)
    same(jc.Panel.from_frame(actions, rating_history=RatingHistory("grade", changes_only=True)), expected)


ACTIONS = table(
    "obligor period grade",
    ("a", "2001-01-20", "A"),
    ("a", "2001-01-25", "B"),
    ("a", "2001-03-09", "sd"),
    ("a", "2001-03-12", "C"),
    ("b", "2001-01-05", "A"),
    ("b", "2001-02-05", "WR"),
    ("b", "2001-04-05", "B"),
    ("c", "2001-05-31", "A"),
)


def test_dated_actions_with_a_brief_default_and_a_return():
    history = RatingHistory("grade", changes_only=True)
    rows = jc.Panel.from_frame(ACTIONS, rating_history=history, frequency="month").to_frame()
    assert rows.astype(str).mask(rows.isna(), "").to_numpy().tolist() == [
        ["a", "2001-02", "0", "", "B"],
        ["b", "2001-02", "2", "2001-02-05", "A"],
        ["a", "2001-03", "1", "2001-03-09", "B"],
        ["b", "2001-05", "0", "", "B"],
    ]


def test_actions_are_not_taken_for_a_full_history():
    with pytest.raises(jc.InputError, match="changes_only"):
        jc.Panel.from_frame(ACTIONS.iloc[[0, 2, 4, 6]], rating_history="grade", frequency="month")


@pytest.mark.parametrize("options", [{"lag": 1}, {"lag": {"dtd": 1}}, {"rating_history": "grade"}])
def test_no_row_sees_its_own_period_or_a_later_one(frame, options):
    frame = frame[COLUMNS].assign(grade=frame["event"].map({0: "A", 1: "D", 2: "NR"}))
    spoilt = frame.assign(dtd=frame["dtd"].mask(frame["period"] >= "2002-06", 99.0))
    early = (jc.Panel.from_frame(rows, **options).between(last="2002-06") for rows in (frame, spoilt))
    assert_frame_equal(*(panel.to_frame() for panel in early))


YEARS = table(
    "obligor period", *(("007", year) for year in (2001, 2002)), *(("b", y) for y in range(2001, 2005))
)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (("007", "2003-05-01"), "'007' defaults in a period for which the panel has no row.*lag.*unmatched"),
        (("7", "2002-05-01"), "other leading zeros"),
        (("B.", "2002-05-01"), "other leading zeros, case"),
        (("z", "2002-05-01"), "No obligor in column"),
        (("b", None), "an empty cell is not a date"),
    ],
)
def test_a_default_is_never_lost_silently(event, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Panel.from_frame(YEARS, event=None).with_events(table("obligor date", event))


def test_the_first_event_ends_a_history_and_the_rest_are_counted():
    events = [
        ("b", "2003-01-01"),
        ("b", "2002-07-01"),
        ("z", "2002-01-01"),
        ("007", "2003-05-01"),
        ("007", "1990-01-01"),
    ]
    with noting() as notes:
        panel = jc.Panel.from_frame(YEARS, event=None).with_events(
            table("obligor date", *events), unmatched="ignore"
        )
    assert panel.to_frame()["event"].tolist() == [0, 0, 0, 1]
    assert panel.dropped == {"after a default or exit": 2}
    assert [note.partition(":")[0] for note in notes] == ["Left out 1 event"] * 4


def test_a_python_caller_hears_of_events_left_out():
    events = table("obligor date", ("b", "2002-07-01"), ("z", "2002-01-01"))
    with pytest.warns(UserWarning, match=r"Left out 1 event: obligors that are not in the panel \('z'\)"):
        jc.Panel.from_frame(YEARS, event=None).with_events(events)


def test_a_lag_does_not_invent_survivors_after_the_record_ends():
    panel = jc.Panel.from_frame(YEARS, event=None, lag=1).with_events(
        table("obligor date", ("007", "2003-05-01"))
    )
    assert list(panel.periods) == [2002, 2003, 2004]
