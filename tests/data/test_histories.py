"""Late defaults, cures, doubtful dates and rating actions."""

import csv
import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.data import PastDefaults, RatingHistory
from jaxcredit.data._reading._notes import noting


def table(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


def history(panel, who, *columns):
    rows = panel.to_frame()
    return rows.loc[rows["obligor"] == who, ["period", "event", *columns]].to_numpy().tolist()


# 'late' fails two years after its last accounts, 'quiet' just stops, and 'gappy' skips three years.
ACCOUNTS = table(
    "obligor period x",
    *[("late", 2001, 1), ("late", 2002, 2), ("quiet", 2001, 3), ("gappy", 2001, 4), ("gappy", 2005, 5)],
    ("gappy", 2006, 6),
)
FAILURE = table("obligor date", ("late", "2004-05-01"))


def test_a_default_after_the_last_accounts_is_refused_with_advice_that_is_new():
    with pytest.raises(jc.InputError, match="carry_forward 1 higher") as refusal:
        jc.Panel.from_frame(ACCOUNTS, event=None, lag=1).with_events(FAILURE)
    assert "lag" not in str(refusal.value)
    assert "ignore" not in str(refusal.value)


def test_accounts_are_carried_forward_for_survivors_too():
    panel = jc.Panel.from_frame(ACCOUNTS, event=None, lag=1, carry_forward=1).with_events(FAILURE)
    assert history(panel, "late", "x") == [[2002, 0, 1], [2003, 0, 2], [2004, 1, 2]]
    assert history(panel, "quiet", "x") == [[2002, 0, 3], [2003, 0, 3]]
    assert history(panel, "gappy", "x") == [[2002, 0, 4], [2003, 0, 4], [2006, 0, 5]]


def test_a_flagged_row_with_a_later_date_moves_its_default_there():
    frame = ACCOUNTS.assign(event=[0, 1, 0, 0, 0, 0], day=["2004-05-01"] * 2 + [None] * 4)
    with pytest.raises(jc.InputError, match="set carry_forward = 2"):
        jc.Panel.from_frame(frame, event_date="day")
    panel = jc.Panel.from_frame(frame, event_date="day", carry_forward=2)
    assert history(panel, "late", "x") == [[2001, 0, 1], [2002, 0, 2], [2003, 0, 2], [2004, 1, 2]]
    assert history(panel, "quiet") == [[2001, 0], [2002, 0], [2003, 0]]
    assert panel.to_frame()["event_date"].dropna().astype(str).tolist() == ["2004-05-01"]
    with pytest.warns(UserWarning, match="'late', period 2002: the event date 2004-05-01 lies after"):
        jc.Panel.from_frame(frame.assign(event=0), event_date="day")


SPELLS = pd.DataFrame({"obligor": "a", "period": range(2001, 2010), "event": [0, 0, 1, 1, 0, 0, 1, 0, 0]})


def test_every_spell_of_a_cured_obligor_is_kept():
    with pytest.raises(jc.InputError, match="keep_cured"):
        jc.Panel.from_frame(SPELLS)
    expected = [[2002, 0, 2001], [2003, 1, 2002], [2006, 0, 2005], [2007, 1, 2006], [2009, 0, 2008]]
    frame = SPELLS.assign(x=SPELLS["period"])
    panel = jc.Panel.from_frame(frame, after_default="keep_cured", lag=1)
    assert history(panel, "a", "x") == expected
    assert panel.view.next_period().to_frame()["x"].tolist() == [2009]
    ratings = frame.assign(event=frame["event"].map({0: "B", 1: "D"})).rename(columns={"event": "grade"})
    assert (
        history(jc.Panel.from_frame(ratings, rating_history="grade", after_default="keep_cured"), "a", "x")
        == expected
    )


def test_repeat_defaults_from_a_list_and_from_rating_actions():
    events = table("obligor date event", ("a", 2003, 1), ("a", 2007, 1), ("a", 2008, 2))
    panel = jc.Panel.from_frame(SPELLS[["obligor", "period"]], event=None, after_default="keep_cured")
    assert panel.with_events(events, event="event").view.event.tolist() == [0, 0, 1, 0, 0, 0, 1, 2]
    days = ["2001-01-10", "2001-03-09", "2001-03-20", "2001-06-01"]
    actions = pd.DataFrame({"obligor": "a", "period": days, "grade": ["B", "D", "C", "D"]})
    options = {"rating_history": RatingHistory("grade", changes_only=True), "frequency": "month"}
    rows = jc.Panel.from_frame(actions, after_default="keep_cured", **options).to_frame()
    assert (rows["period"].dt.month.tolist(), rows["event"].tolist()) == ([2, 3, 5, 6], [0, 1, 0, 1])


def test_a_default_date_beside_a_flag_of_0_is_named(tmp_path):
    path = tmp_path / "tape.csv"
    path.write_text(
        "obligor,period,event,day\na,2001,0,2002-03-01\na,2002,1,2002-03-01\nb,2002,0,2002-07-01\n"
    )
    with pytest.warns(
        UserWarning, match="line 4: Obligor 'b', period 2002: the event date 2002-07-01 lies within"
    ):
        jc.read_panel(path, event_date="day")


@pytest.mark.parametrize(
    "never",
    [
        "9999-12-31",
        "31/12/9999",
        "12/31/9999 00:00:00",
        "99991231",
        "31DEC9999",
        "00/00/0000",
        "0",
        "0001-01-01",
    ],
)
def test_stand_ins_for_no_date(tmp_path, never):
    path = tmp_path / "tape.csv"
    path.write_text(f"obligor,period,event,day\na,2002,1,20020301\nb,2002,0,{never}\n")
    in_column = jc.read_panel(path, event_date="day")
    listed = jc.read_panel(path, event=None).with_events(path, date="day")
    for panel in (in_column, listed):
        assert panel.view.event.tolist() == [1, 0]
        assert panel.view.event_date.tolist() == [datetime.date(2002, 3, 1), None]


def test_a_typed_date_in_the_year_9999_is_no_date():
    days = np.array(["2002-03-01", "9999-12-31"], "datetime64[s]")
    panel = jc.Panel.from_frame(table("obligor period", ("a", 2002), ("b", 2002)), event=None)
    assert panel.with_events(pd.DataFrame({"obligor": ["a", "b"], "date": days})).view.event.tolist() == [
        1,
        0,
    ]


def test_an_event_without_an_identifier():
    events = table("obligor date", (None, "1934-04-19"), ("late", "2002-05-01"))
    panel = jc.Panel.from_frame(ACCOUNTS, event=None)
    with pytest.raises(jc.InputError, match="does not name an obligor"):
        panel.with_events(events)
    with pytest.warns(UserWarning, match="Left out 1 event: no identifier"):
        assert panel.with_events(events, unmatched="ignore").n_defaults == 1


def test_of_two_rating_actions_on_one_day_the_later_line_counts():
    days = ["2001-01-10", "2001-01-10", "2001-02-05", "2001-02-05", "2001-03-01"]
    actions = pd.DataFrame({"obligor": "a", "period": days, "grade": ["A", "A", "C", "B", "D"]})
    with noting() as notes:
        panel = jc.Panel.from_frame(
            actions, rating_history=RatingHistory("grade", changes_only=True), frequency="month"
        )
    assert panel.to_frame()[["event", "grade"]].to_numpy().tolist() == [[0, "A"], [1, "B"]]
    assert "(and 1 more row): a later line has a rating of the same date" in notes[0]


def test_the_real_rating_history(real_data):
    path = real_data / "rating_history.csv"
    actions = {}
    with open(path) as file:
        for row in csv.DictReader(file):
            day, month, year = map(int, row["Date"].split("-"))
            actions.setdefault(row["CustomerId"], {})[12 * year + month, day] = row["Rating"]
    expected = 0
    for by_day in actions.values():
        own = sorted((*day, rating) for day, rating in by_day.items())
        failed = min((month for month, _, rating in own if rating == "D"), default=0)
        before = [rating for month, _, rating in own if month < failed]
        expected += bool(before) and before[-1] != "NR"
    ratings = RatingHistory("Rating", changes_only=True)
    panel = jc.read_panel(
        path, obligor="CustomerId", period="Date", rating_history=ratings, frequency="month"
    )
    assert panel.n_defaults == expected == 40


def random_counts(frequency):
    random = np.random.default_rng(0)
    periods = pd.period_range("2001", periods=7, freq=frequency).delete(3)
    frame = pd.DataFrame(
        [(period, sector) for period in periods for sector in "xyz"], columns=["period", "sector"]
    )
    return frame.assign(
        obligors=random.integers(10, 30, len(frame)), defaults=random.integers(0, 5, len(frame))
    )


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "length"), [("Y", 1), ("Q", 0.25)])
@pytest.mark.parametrize("by", [None, "sector"])
@pytest.mark.parametrize("rate", [False, True])
def test_past_defaults_equal_a_sum_over_earlier_periods(frequency, length, by, rate):
    counts = random_counts(frequency)
    steps = counts["period"].array.asi8

    def expected(period, sector):
        earlier = (steps < period) & ((counts["sector"] == sector) | (by is None))
        decay = np.where(earlier, 0.5 ** ((period - 1 - steps) * length / 1.5), 0)
        years = decay @ counts["obligors"] * length
        return decay @ counts["defaults"] / ((years or np.nan) if rate else 1)

    open_ended = counts.assign(defaults=counts["defaults"].mask(steps == steps.max()))
    recipe = PastDefaults(1.5, by, rate)
    weighted = jc.Panel.from_counts(open_ended).derive(past=recipe)
    single = jc.Panel.from_counts(counts).view.expanded().derive(past=recipe)
    for panel in (weighted, weighted.view.next_period(), single):
        pairs = zip(panel.view.period, panel.to_frame()["sector"], strict=True)
        np.testing.assert_allclose(panel.to_frame()["past"], [expected(*pair) for pair in pairs], rtol=1e-12)


@pytest.mark.parametrize("half_life", [0, -1, np.nan, np.inf, "1", True])
def test_a_half_life_is_a_positive_number(half_life):
    with pytest.raises(jc.InputError, match="half_life"):
        PastDefaults(half_life)
