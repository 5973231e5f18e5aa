import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.data import Lag, Log, Map, PeriodMean, Ratio, Step, Winsorise

NAN = np.nan
SMALL = pd.DataFrame(
    {
        "obligor": list("abcabac"),
        "period": [2001, 2001, 2001, 2002, 2002, 2003, 2003],
        "event": 0,
        "x": [1.0, 2.0, 9.0, 4.0, 0.0, 8.0, -2.0],
        "grade": list("ABBAAAB"),
    }
)


@pytest.mark.parametrize(
    ("recipe", "expected"),
    [
        (Log("x"), [0, np.log(2), np.log(9), np.log(4), NAN, np.log(8), NAN]),
        (Ratio("x", "x"), [1, 1, 1, 1, NAN, 1, 1]),
        (Lag("x"), [NAN, NAN, NAN, 1, 2, 4, NAN]),
        (Lag("x", 2), [NAN, NAN, NAN, NAN, NAN, 1, 9]),
        (Map("grade", {"A": 1, "B": 5}), [1, 5, 5, 1, 1, 1, 5]),
        (Winsorise("x", 0.25, 0.75), [1.5, 2, 5.5, 3, 1, 5.5, 0.5]),
        (PeriodMean("x"), [4, 4, 4, 2, 2, 3, 3]),
        (PeriodMean("x", where={"grade": "B"}), [5.5, 5.5, 5.5, NAN, NAN, -2, -2]),
        (Step(2002), [0, 0, 0, 1, 1, 1, 1]),
        (Step("2003-09-15"), [0, 0, 0, 0, 0, 1, 1]),
    ],
)
def test_values(recipe, expected):
    assert_allclose(jc.Panel.from_frame(SMALL).derive(new=recipe).to_frame()["new"], expected)


@pytest.mark.parametrize(
    "recipe", [Lag("dtd", 3), Winsorise("dtd"), PeriodMean("dtd", {"sector": "energy"}), Lag("sector")]
)
def test_later_rows_change_nothing(panel, recipe):
    early = panel.between(last="2002-06").derive(new=recipe).to_frame()["new"]
    pd.testing.assert_series_equal(panel.derive(new=recipe).to_frame()["new"][: len(early)], early)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"new": Lag("x", -1)}, "at least 1"),
        (lambda: {"new": Map("grade", {"A": 1})}, "'B' is not in the map"),
        (lambda: {"new": PeriodMean("x", {"grade": "C"})}, "never holds 'C'"),
        (lambda: {"new": Log("y")}, "'y' is not in the data"),
        (lambda: {"x": Log("x")}, "already has a column 'x'"),
        (lambda: {"new": np.log}, "must be one of the derived columns"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Panel.from_frame(SMALL).derive(**make())


@pytest.mark.parametrize(
    ("lag", "expected"), [(0, [200101, 200201]), (1, [200012, 200112]), (2, [200011, 200111])]
)
def test_monthly_series_join_years_with_their_own_lag(lag, expected):
    months = pd.period_range("2000-01", "2003-12", freq="M")
    macro = pd.DataFrame({"month": months, "stamp": months.year * 100 + months.month})
    joined = jc.Panel.from_frame(SMALL).join(macro, period="month", lag=lag).to_frame()
    assert joined["stamp"][[0, 3]].tolist() == expected


def test_a_quarterly_series_reaches_months_only_once_it_has_ended(panel):
    macro = pd.DataFrame({"quarter": ["2000Q4", "2001Q1"], "gdp": [1.0, 2.0]})
    joined = panel.join(macro, period="quarter", lag=1).to_frame().groupby("period")["gdp"].first()
    assert_allclose(joined[:7], [1, 1, 1, 2, 2, 2, NAN])


def test_a_series_cannot_lead_or_repeat(panel):
    macro = pd.DataFrame({"month": ["2001-01", "2001-01"], "gdp": 1.0})
    with pytest.raises(jc.InputError, match="lag must be"):
        panel.join(macro, period="month", lag=-1)
    with pytest.raises(jc.InputError, match="appears twice"):
        panel.join(macro, period="month", lag=1)


def test_real_macro_file_joins(bankruptcies, real_data):
    joined = bankruptcies.join(real_data / "us_macro_monthly.csv", period="month", lag=1).to_frame()
    macro = pd.read_csv(real_data / "us_macro_monthly.csv", index_col="month")
    assert set(joined.query("period == 2009")["tbill_3m"]) == {macro.loc["2008-12", "tbill_3m"]}
