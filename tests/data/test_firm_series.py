import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.data._panels._firm_series import firm_series, require_probabilities

LONG = pd.DataFrame(
    {
        "firm": ["b", "a", "a", "b", "a"],
        "month": ["2001-04", "2001-01", "2001-02", "2001-01", "2001-04"],
        "pd": [0.05, 0.01, 0.02, 0.04, 0.0],
    }
)


def read_long(frame):
    return firm_series(frame, obligor="firm", period="month")


def test_long_and_wide_tables_agree_and_keep_gaps():
    timeline, wide = read_long(LONG)
    assert list(timeline.labels(wide.index).astype(str)) == ["2001-01", "2001-02", "2001-03", "2001-04"]
    assert list(wide.columns) == ["a", "b"]
    np.testing.assert_array_equal(wide, [[0.01, 0.04], [0.02, np.nan], [np.nan, np.nan], [0.0, 0.05]])
    pivoted = LONG.pivot(index="month", columns="firm", values="pd")
    dated = pivoted.set_axis(pd.PeriodIndex(list(pivoted.index), freq="M"))
    for table in (pivoted, pivoted.reset_index(), dated):
        pd.testing.assert_frame_equal(firm_series(table, period="month")[1], wide)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([LONG, LONG[2:3]]), "'a', period 2001-02: this obligor and period appear more than once"),
        (LONG.assign(size=1), "Set value .* 'pd', 'size'"),
        (LONG.assign(firm=["b", None, "a", "b", "a"]), "row 1: an empty cell names no obligor"),
        (LONG.assign(pd=[np.inf, 0, 0, 0, 0]), "'b', period 2001-04: inf is not finite"),
        (LONG[:0], "no rows"),
    ],
)
def test_bad_long_tables_are_refused(frame, message):
    with pytest.raises(jc.InputError, match=message):
        read_long(frame)


def test_a_long_table_read_as_wide_asks_for_the_obligor_column():
    with pytest.raises(jc.InputError, match="name its obligor column"):
        firm_series(LONG, period="month")


@pytest.mark.parametrize(
    ("value", "hint"),
    [(2.5, "percentages"), (1.0, "marks a default"), (-99, "missing"), (250, "basis points")],
)
def test_a_pd_outside_the_unit_interval_is_refused_with_a_hint(value, hint):
    require_probabilities(*read_long(LONG))
    with pytest.raises(jc.InputError, match=f"'a', period 2001-02: .*{hint}"):
        require_probabilities(*read_long(LONG.assign(pd=[0.05, 0.01, value, 0.04, 0.0])))
