import graphlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc


def rows(*cells, columns=("obligor", "period", "event")):
    return pd.DataFrame(cells, columns=columns)


@pytest.mark.parametrize(
    ("periods", "frequency", "labels"),
    [
        ([2001, 2003], "year", ["2001", "2002", "2003"]),
        (["2001Q4", "2002Q1"], "quarter", ["2001Q4", "2002Q1"]),
        (["2001-12", "2002-02"], "month", ["2001-12", "2002-01", "2002-02"]),
        (pd.period_range("2001-12", periods=2, freq="M"), "month", ["2001-12", "2002-01"]),
        (pd.date_range("2001-12-31", periods=3, freq="ME"), "month", ["2001-12", "2002-01", "2002-02"]),
        (["2001-03-31", "2001-06-30"], "quarter", ["2001Q1", "2001Q2"]),
        (
            ["2001-01-01", "2001-01-15", "2001-02-01"],
            "half-month",
            ["2001-01-01", "2001-01-15", "2001-02-01"],
        ),
    ],
)
def test_frequencies(periods, frequency, labels):
    panel = jc.Panel.from_frame(pd.DataFrame({"obligor": "a", "period": periods, "event": 0}))
    assert panel.frequency == frequency
    assert list(panel.periods.astype(str)) == labels
    assert panel.period_length == 1 / {"year": 1, "quarter": 4, "month": 12, "half-month": 24}[frequency]


def test_counted_periods_need_a_frequency():
    frame = rows(("a", 0, 0), ("a", 1, 1))
    with pytest.raises(jc.InputError, match="Set frequency"):
        jc.Panel.from_frame(frame)
    assert list(jc.Panel.from_frame(frame, frequency="month").periods) == [0, 1]


def test_late_entry_gaps_and_exits_are_kept_and_sorted():
    panel = jc.Panel.from_frame(rows(("b", 2004, 1), ("a", 2001, 0), ("b", 2002, 0), ("a", 2002, 2)))
    assert panel.to_frame().to_numpy().tolist() == [
        ["a", 2001, 0],
        ["a", 2002, 2],
        ["b", 2002, 0],
        ["b", 2004, 1],
    ]
    assert (len(panel), panel.n_obligors, panel.n_defaults, panel.n_exits) == (4, 2, 1, 1)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_give_the_same_panel(frame, tmp_path, suffix):
    frame = frame.astype({"period": str, "sector": str})
    getattr(frame, f"to_{suffix}")(tmp_path / f"firms.{suffix}", index=False)
    read = jc.read_panel(tmp_path / f"firms.{suffix}", event_date="event_date", group="sector")
    expected = jc.Panel.from_frame(frame, event_date="event_date")
    pd.testing.assert_frame_equal(read.to_frame(), expected.to_frame(), check_dtype=False, rtol=1e-14)


def test_shuffled_rows_keep_their_covariates(frame):
    frame = frame.assign(note="a", flag=True, mixed=object())
    pd.testing.assert_frame_equal(
        jc.Panel.from_frame(frame.sample(frac=1, random_state=0), event_date="event_date").to_frame(), frame
    )


def test_the_panel_does_not_follow_changes_to_its_frame(frame):
    panel, first = jc.Panel.from_frame(frame), frame.loc[0, "dtd"]
    frame.loc[0, "dtd"] = 99.0
    assert panel.to_frame().loc[0, "dtd"] == first


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (rows(("a", 2001, 0), ("a", 2001, 0)), {}, "'a', period 2001: .* more than once"),
        (rows(("a", 2001, 1), ("a", 2002, 0)), {}, "'a', period 2002: .*keep_first.*keep_last"),
        (rows(("a", 2001, 1), ("a", 2002, 1)), {}, "'a', period 2002: .*keep_first.*keep_last"),
        (rows(("a", 2001, 1), ("a", 2002, 0)), {"after_default": "keep_last"}, "last row is not a default"),
        (rows(("a", 2001, 0), ("a", 2002, 3)), {}, "'event', row 1: '3' is not an event"),
        (rows(("a", 2001, 0), ("a", 2002, None), ("a", 2003, 0)), {}, "'event', row 1: an empty cell"),
        (rows(("a", 2001, 0), (None, 2002, 0)), {}, "'obligor', row 1"),
        (rows(("a", "2001-01", 0), ("a", "2001-13", 0)), {}, "'period', row 1: '2001-13'"),
        (
            rows(("a", 2001, 0)),
            {"obligor": "obliger"},
            "'obliger' is not in the data. Did you mean 'obligor'",
        ),
        (rows(("a", 2001, 0)), {"frequency": "month"}, "holds years, but frequency is 'month'"),
        (rows(), {}, "no rows"),
        (
            rows(("a", "2001-01", 1, "2001-02-01"), columns=("obligor", "period", "event", "day")),
            {"event_date": "day"},
            "'a', period 2001-01: the event date 2001-02-01 lies outside",
        ),
    ],
)
def test_bad_rows_are_refused(frame, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Panel.from_frame(frame, **options)


def test_rows_after_a_default_are_dropped_on_request_and_counted():
    panel = jc.Panel.from_frame(
        rows(("a", 2001, 1), ("a", 2002, 0), ("a", 2003, 1)), after_default="keep_first"
    )
    assert panel.to_frame()["event"].tolist() == [1]
    assert panel.dropped == {"after a default": 2}


def test_a_label_on_every_row_can_mean_the_last():
    panel = jc.Panel.from_frame(
        rows(("a", 2001, 1), ("a", 2002, 1), ("b", 2001, 0)), after_default="keep_last"
    )
    assert panel.to_frame()["event"].tolist() == [0, 0, 1]
    assert panel.dropped == {}


@pytest.mark.parametrize(("value", "word"), [(np.nan, "missing"), (np.inf, "infinite")])
def test_bad_covariates_are_named_or_dropped_on_request(frame, value, word):
    frame.loc[3, "dtd"] = value
    panel = jc.Panel.from_frame(frame)
    with pytest.raises(
        jc.InputError, match=f"{frame.loc[3, 'obligor']}.*2001-01.*'dtd' is {word}.*drop_missing"
    ):
        jc.fit(jc.Intensity(["dtd"]), panel)
    kept = panel.drop_missing(["dtd"])
    assert (len(kept), sum(kept.dropped.values())) == (len(panel) - 1, 1)


def test_a_stray_word_does_not_turn_numbers_into_dummies(frame):
    frame["dtd"] = frame["dtd"].astype(object)
    frame.loc[7, "dtd"] = "oops"
    with pytest.raises(jc.InputError, match="'dtd', row 7: 'oops' is not a number"):
        jc.fit(jc.Intensity(["dtd"]), jc.Panel.from_frame(frame))


def test_between_takes_whole_years(panel):
    assert list(panel.between(2002, 2002).periods.astype(str)) == [
        f"2002-{month:02}" for month in range(1, 13)
    ]


def test_the_panels_files_import_each_other_in_no_circle():
    files = (Path(jc.data.__file__).parent / "_panels").glob("_*.py")
    imports = {file.stem: re.findall(r"_panels\.(\w+) import", file.read_text("utf-8")) for file in files}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("_table") < order.index("_view") < order.index("_panel")
