"""What the papers' pictures draw, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.plots._calendar import bins_on_calendar, defaults_by_day
from jaxcredit.plots._grades import pds_by_grade


@pytest.fixture(scope="module")
def two_months():
    """Three defaults in January 2021 and one in February. Grade A has a PD of 1%, and B of 20%."""
    dates = {
        (0, "01"): "2021-01-01",
        (1, "01"): "2021-01-01",
        (2, "01"): "2021-01-20",
        (3, "02"): "2021-02-20",
    }
    rows = [
        {
            "obligor": firm,
            "period": f"2021-{month}",
            "event": int((firm, month) in dates),
            "date": dates.get((firm, month)),
            "grade": "B" if firm < 10 else "A",
            "pd": 0.2 if firm < 10 else 0.01,
        }
        for month in ("01", "02")
        for firm in range(0 if month == "01" else 3, 20)
    ]
    return jc.Panel.from_frame(pd.DataFrame(rows), event_date="date")


def drawn(axes, label):
    (part,) = [part for part in (*axes.patches, *axes.lines, *axes.collections) if part.get_label() == label]
    return part


def test_days_show_the_defaults_and_each_months_total_spread_by_the_baseline(two_months):
    baseline = jc.Baseline({"first": [1], "rest": range(2, 32)}, weights=[10, 1])
    (axes,) = defaults_by_day(two_months, baseline).axes
    heights = np.array([bar.get_height() for bar in axes.containers[0]])
    assert (heights[0], heights[19], heights.sum()) == (2, 2, 4)
    even, fitted = (drawn(axes, label).get_data().values for label in ("spread evenly", "baseline"))
    np.testing.assert_allclose(even[[0, 30]], [3 / 31 + 1 / 28, 3 / 31])
    np.testing.assert_allclose(fitted[[0, 1, 30]], [3 * 10 / 40 + 10 / 37, 3 / 40 + 1 / 37, 3 / 40])


def test_a_weekly_baseline_is_drawn_by_weekday(two_months):
    (axes,) = defaults_by_day(two_months, jc.Baseline.day_of_week([1] * 7)).axes
    # Friday twice, a Wednesday and a Saturday.
    assert [bar.get_height() for bar in axes.containers[0]] == [0, 0, 1, 0, 2, 1, 0]


def test_days_need_dates(two_months):
    undated = jc.Panel.from_frame(two_months.to_frame()[["obligor", "period", "event"]])
    with pytest.raises(jc.InputError, match="No default has a date"):
        defaults_by_day(undated)


def test_bins_are_cut_where_the_expected_defaults_reach_their_size():
    rows = pd.DataFrame({"obligor": "a", "period": [2001, 2002, 2003], "event": 0, "rate": [1.0, 4.0, 1.5]})
    rescaled = jc.diagnostics.rescale("rate", jc.Panel.from_frame(rows), kind="intensity")
    periods, bins = bins_on_calendar(rescaled, 2).axes
    edges = [segment[0, 0] for segment in drawn(periods, "edge of a bin").get_segments()]
    np.testing.assert_allclose(edges, [2001, 2002.25, 2002.75, 2003 + 1 / 1.5])
    np.testing.assert_allclose([bar.get_width() for bar in bins.containers[0]], np.diff(edges))
    with pytest.raises(jc.InputError, match="A bin of 8 is more than all"):
        bins_on_calendar(rescaled)


def test_grades_show_their_pds_beside_their_default_rates(two_months):
    left, right = pds_by_grade({"mine": jc.diagnostics.validate_grades("pd", two_months, "grade")}).axes
    assert [label.get_text() for label in left.get_xticklabels()] == ["A", "B"]
    np.testing.assert_allclose(drawn(left, "mean PD").get_ydata(), [0.01, 0.2])
    np.testing.assert_allclose(drawn(left, "default rate, with 95% interval").get_ydata(), [np.nan, 4 / 17])
    np.testing.assert_allclose([line.get_ydata() for line in right.lines], [[0.01, 0.01], [0.2, 0.2]])
