"""Properties of the parsers: what was written is what is read, or else the cell is refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.data._panels._periods import parse_dates, parse_periods
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def from_file(cells, **options):
    values = pd.Series(cells, name="x", dtype="str")
    values.attrs = {"file": "f.csv", **options}
    return values


def read_or_unclear(parse, cells, option, setting):
    """The cells as read with no help if they allow it, and otherwise with the option that the message names."""
    try:
        return parse(from_file(cells))
    except jc.InputError as error:
        if f"Set {option}" not in str(error):
            raise
    return parse(from_file(cells, **{option: setting}))


@pytest.mark.slow
@seeded
@given(
    st.lists(st.integers(-(10**12), 10**12) | st.integers(-9999, 9999), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " "), (",", "\u202f")]),
    st.sampled_from(["-{}", "−{}", "({})", "{}-"]),
    st.sampled_from(["{}", "{}%", "{} %", "${}", "{} €"]),
)
def test_numbers_are_never_misread(digits, places, marks, negative, unit):
    numbers = np.array(digits) / 10**places
    swap = str.maketrans({".": marks[0], ",": marks[1]})
    cells = [unit.format(f"{abs(number):,.{places}f}".translate(swap)) for number in numbers]
    cells = [
        negative.format(cell) if number < 0 else cell for cell, number in zip(cells, numbers, strict=True)
    ]
    read = read_or_unclear(parse_numbers, cells, "decimal", marks[0])
    assert_allclose(read, numbers / (100 if "%" in unit else 1), rtol=1e-15)


@seeded
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5))
def test_floats_come_back_to_the_last_bit(numbers):
    assert parse_numbers(pd.Series(map(repr, numbers))).tolist() == numbers


@pytest.mark.slow
@seeded
@given(
    st.lists(
        st.text("0123456789.,-+/ eE%()$'qQmM:", max_size=10) | st.text(max_size=4), min_size=1, max_size=3
    )
)
def test_any_text_is_read_or_refused(cells):
    for parse in (parse_numbers, parse_dates, parse_periods):
        try:
            read = parse(from_file(cells))
        except jc.InputError:
            continue
        assert len(read[1] if parse is parse_periods else read) == len(cells)


@pytest.mark.parametrize(
    "cell", ["1,23,4", "1.2.3", "12 34", "0x1F", "1_000", "--1", "(-1)", "5%%", "1²", "2001-07"]
)
def test_near_numbers_are_refused(cell):
    with pytest.raises(jc.InputError, match="is not a number"):
        parse_numbers(from_file(["1", cell]))


def test_numbers_with_a_unit_do_not_become_categories():
    assert not holds_categories(from_file(["1.5x", "2.5x", "3.1x"]))
    assert not holds_categories(from_file(["1,5", "2,5", "n.v."]))
    assert holds_categories(from_file(["1A", "2B", "3"]))


DAYS = st.lists(st.dates(datetime.date(1971, 1, 1), datetime.date(2039, 12, 31)), min_size=1, max_size=4)
DATE_FORMS = "%Y-%m-%d|%Y/%m/%d|%Y%m%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%y|%m/%d/%y|%d-%b-%y|%d%b%Y|%B %d, %Y|%d %b %Y"


@seeded
@given(DAYS, st.sampled_from(DATE_FORMS.split("|")), st.sampled_from(["", " 23:59", "T23:00:00-05:00"]))
def test_dates_are_never_misread(days, form, time):
    cells = [day.strftime(form) + time for day in days]
    assert read_or_unclear(parse_dates, cells, "day_first", form.startswith("%d")).tolist() == days


PERIOD_FORMS = {
    "Y": ["%Y", "FY%Y", "%Y.0"],
    "Q": ["%YQ%q", "%Y-q%q", "Q%q %Y", "%qQ%y", "%Y%q"],
    "M": ["%Y-%m", "%Y/%m", "%Y%m", "%YM%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%b%Y"],
}


@seeded
@given(DAYS, st.sampled_from([(kind, form) for kind, forms in PERIOD_FORMS.items() for form in forms]))
def test_periods_equal_those_of_pandas(days, spelling):
    periods = [pd.Period(day, spelling[0]) for day in days]
    # A neighbour of each, so that the usual step is one period.
    periods += [period + step for period in periods for step in (1, 2)]
    timeline, read = parse_periods(from_file([period.strftime(spelling[1]) for period in periods]))
    assert (timeline.frequency[0].upper(), read.tolist()) == (spelling[0], [p.ordinal for p in periods])


@pytest.mark.slow
@seeded
@given(
    DAYS,
    st.sampled_from(["YS", "YE", "BYE", "QS", "QE", "BQE", "MS", "ME", "BME", "BMS"]),
    st.integers(2, 30),
)
def test_dates_show_their_frequency(days, rule, count):
    dates, kind = pd.date_range(days[0], periods=count, freq=rule), rule.removeprefix("B")[0]
    timeline, read = parse_periods(from_file(dates.strftime("%Y-%m-%d")))
    assert (timeline.frequency[0].upper(), read.tolist()) == (kind, dates.to_period(kind).asi8.tolist())


def test_fiscal_years_that_end_in_different_months_are_years():
    ends = [(firm, f"{year}-{firm + 1:02}-28") for firm in range(12) for year in (2001, 2002)]
    assert (
        jc.Panel.from_frame(pd.DataFrame(ends, columns=["obligor", "period"]), event=None).frequency == "year"
    )


@pytest.mark.parametrize(
    ("parse", "cells", "message"),
    [
        (parse_dates, ["24/04/26", "24/05/27"], "day_first"),
        (
            parse_dates,
            ["13/01/2001", "14/01/2001", "01/15/2001"],
            "'01/15/2001' is not a date with the day first",
        ),
        (parse_dates, ["2001-02-30"], "is not a date"),
        (parse_dates, ["1-Jan-49", "1-Jan-50"], "century is unclear"),
        (parse_dates, ["15006", "15034"], "as SAS and Stata do"),
        (parse_dates, ["2001-04-03", "25/03/2001"], "may have swapped day and month"),
        (parse_periods, ["2001-06-30", "2001-08-31", "2001-10-31"], "Set frequency"),
        (parse_periods, ["2001-06-01", "2001-06-04", "2001-06-05"], "Set frequency"),
        (parse_periods, ["2001.1", "2001.2"], "is not a period"),
        (parse_periods, ["2001Q1", "2001-04", "2001-05"], "'2001Q1' is not a month"),
    ],
)
def test_doubtful_cells_are_refused(parse, cells, message):
    with pytest.raises(jc.InputError, match=message):
        parse(from_file(cells))
