"""Time as firms record it."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.data._reading._notes import noting

MONTHS = pd.period_range("1995-01", "2015-12", freq="M")
# Each month's value names the month, so a join shows what it read.
CLOCK = pd.DataFrame({"month": MONTHS, "read": MONTHS.year * 100 + MONTHS.month})


def one_firm(periods, **options):
    return jc.Panel.from_frame(pd.DataFrame({"obligor": "a", "period": periods, "event": 0}), **options)


def labels(panel):
    return panel.to_frame()["period"].astype(str).tolist()


def months_read(panel, lag=1):
    return panel.join(CLOCK, period="month", lag=lag).to_frame()["read"].tolist()


@pytest.mark.parametrize(
    ("periods", "frequency", "length"),
    [
        ([200103, 200106, 200109, 200112], "quarter", 0.25),
        ([200101, 200104, 200107, 200110], "quarter", 0.25),
        (["2001-12", "2002-12", "2003-12", "2004-12"], "year", 1),
        (["2001-02", "2002-03", "2003-04", "2004-05"], "year", 1),
        (["2010/11", "2011/12", "2012/13", "2013/14"], "year", 1),
        (["FY1998-1999", "FY1999-2000", "FY2000-2001", "FY2001-2002"], "year", 1),
        (["2001Q4", "2002Q4", "2003Q4", "2004Q4"], "year", 1),
        (["Jun 2001", "Dec 2001", "Jun 2002", "Dec 2002"], "half-year", 0.5),
        (["2001H1", "2001H2", "2002H1", "2002H2"], "half-year", 0.5),
        (["2001-06-30", "2001-12-31", "2002-06-30", "2002-12-31"], "half-year", 0.5),
        (["2004-W52", "2004-W53", "2005-W01", "2005-W02"], "week", 1 / 52),
        (["2001-06-01", "2001-06-08", "2001-06-15", "2001-06-22"], "week", 1 / 52),
    ],
)
@pytest.mark.parametrize("is_stated", [False, True])
def test_the_yearly_rate_follows_from_the_usual_step(periods, frequency, length, is_stated):
    rows = [(firm, period, int(firm == step)) for firm in range(50) for step, period in enumerate(periods)]
    frame = pd.DataFrame(rows, columns=["obligor", "period", "event"])
    panel = jc.Panel.from_frame(frame, after_default="keep_first", frequency=frequency if is_stated else None)
    assert (panel.frequency, len(panel.periods), len(panel)) == (frequency, 4, 194)
    rate = np.exp(jc.fit(jc.Intensity(), panel).params["intercept"])
    assert rate == pytest.approx(-np.log(1 - 4 / 194) / length)


def test_a_stated_frequency_keeps_months_and_cannot_stretch_them():
    assert len(one_firm([200103, 200106, 200109], frequency="month").periods) == 7
    with pytest.raises(jc.InputError, match="holds months, but frequency is 'year'"):
        one_firm([200103, 200104, 200105], frequency="year")


def test_a_step_that_is_no_period_is_pointed_out():
    with pytest.warns(UserWarning, match="usually 2 months apart"):
        one_firm(MONTHS[:24:2])


@pytest.mark.parametrize(
    ("periods", "options", "names", "read"),
    [
        (pd.period_range("2010Q4", periods=2, freq="Q-MAR"), {}, ["2010Q4", "2011Q1"], [200912, 201003]),
        (["2010Q4", "2011Q1"], {"year_end": 3}, ["2010Q4", "2011Q1"], [200912, 201003]),
        (["2010-01-31", "2010-04-30"], {}, ["2010Q1", "2010Q2"], [200910, 201001]),
        (pd.period_range("2010", periods=2, freq="Y-JUN"), {}, ["2010", "2011"], [200906, 201006]),
        (["2010-06-30", "2011-06-30"], {}, ["2010", "2011"], [200906, 201006]),
        (["2010-06-30", "2011-06-30"], {"year_end": 12}, ["2010", "2011"], [200912, 201012]),
        ([201006, 201106, 201206], {}, ["2010", "2011", "2012"], [200906, 201006, 201106]),
        (["2009-10", "2010-11"], {"year_end": 3}, ["2010", "2011"], [200903, 201003]),
        (["2010-03-31", "2010-09-30"], {}, ["2010H1", "2010H2"], [200909, 201003]),
        (["2010-01-01", "2011-01-01"], {}, ["2010", "2011"], [200912, 201012]),
        (
            ["2010-02-03", "2010-02-10"],
            {},
            ["2010-01-28/2010-02-03", "2010-02-04/2010-02-10"],
            [200912, 201001],
        ),
    ],
)
def test_a_join_reads_the_month_before_a_fiscal_period_begins(periods, options, names, read):
    panel = one_firm(periods, **options)
    assert (labels(panel), months_read(panel)) == (names, read)
    assert labels(panel.between(names[1], names[1])) == [names[1]]
    assert panel.view.locate(panel.to_frame()).tolist() == list(range(len(names)))


def test_each_firm_of_mixed_year_ends_reads_the_month_before_its_own_year():
    ends = [
        (firm, f"{year}-{end}")
        for firm, end in zip("abc", ["12-31", "12-31", "03-31"], strict=True)
        for year in (2010, 2011)
    ]
    frame = pd.DataFrame(ends, columns=["obligor", "period"])
    panel = jc.Panel.from_frame(frame.assign(event=0, x=1.0), lag=1).join(CLOCK, period="month", lag=1)
    assert panel.to_frame()["read"].tolist() == [201012, 201012, 201003]
    assert panel.view.next_period().to_frame()["read"].tolist() == [201112, 201112, 201103]
    # Listed events are placed in calendar years, so there all firms are at risk from January.
    listed = jc.Panel.from_frame(frame, event=None, lag=1).with_events(
        pd.DataFrame({"obligor": ["a"], "date": ["2011-05-01"]})
    )
    assert months_read(listed) == [201012] * 3
    assert (
        listed.join(CLOCK, period="month", lag=1).view.next_period().to_frame()["read"].tolist()
        == [201112] * 2
    )


def test_fiscal_years_of_unknown_end_cannot_be_joined():
    with pytest.raises(jc.InputError, match="set year_end"):
        months_read(one_firm(["2009-10", "2010-11"]))


def test_events_fall_in_the_fiscal_year_of_their_date():
    frame = pd.DataFrame({"obligor": "a", "period": ["2010-06-30", "2011-06-30"]})
    events = pd.DataFrame({"obligor": ["a"], "date": ["2010-08-15"]})
    assert jc.Panel.from_frame(frame, event=None).with_events(events).view.event.tolist() == [0, 1]
    for day, read in (("2010-08-15", [200906, 201006]), ("2011-08-15", [200912, 201012])):
        assert months_read(jc.Panel.from_frame(frame.assign(event=[0, 1], day=day), event_date="day")) == read


@pytest.mark.parametrize(
    ("ends", "names"),
    [
        (["2008-12-27", "2010-01-02", "2011-01-01", "2011-12-31"], ["2008", "2009", "2010", "2011"]),
        (["2011-01-29", "2012-01-28", "2013-02-02", "2014-02-01"], ["2011", "2012", "2013", "2014"]),
        (["2009-09-26", "2010-01-02", "2010-04-03", "2010-07-03"], ["2009Q3", "2009Q4", "2010Q1", "2010Q2"]),
        (["2010-01-04", "2011-01-03", "2012-01-02"], ["2010", "2011", "2012"]),
    ],
)
def test_years_of_52_or_53_weeks(ends, names):
    assert labels(one_firm(ends)) == labels(one_firm(pd.to_datetime(ends))) == names


@pytest.mark.parametrize(
    ("columns", "options", "names"),
    [
        ({"year": [2001, 2002], "month": [12, 1]}, {}, ["2001-12", "2002-01"]),
        ({"m": ["Dec", "Jan"], "y": [2001.0, 2002.0]}, {}, ["2001-12", "2002-01"]),
        ({"fyearq": [2001, 2002], "fqtr": [4, 1]}, {}, ["2001Q4", "2002Q1"]),
        ({"year": [2001, 2002], "part": ["Q4", "Q1"]}, {}, ["2001Q4", "2002Q1"]),
        ({"year": [2001, 2002], "part": [2, 1]}, {"frequency": "half-year"}, ["2001H2", "2002H1"]),
        ({"year": [2001, 2001, 2002], "month": [9, 12, 3]}, {}, ["2001Q3", "2001Q4", "2002Q1"]),
        ({"day": [31, 31], "month": [12, 1], "year": [2001, 2002]}, {}, ["2001-12", "2002-01"]),
    ],
)
def test_periods_split_over_columns(columns, options, names):
    frame = pd.DataFrame(columns).assign(obligor="a", event=0)
    panel = jc.Panel.from_frame(frame, period=list(columns), **options)
    assert (labels(panel), panel.columns) == (names, [])


def test_a_part_of_the_year_that_could_be_anything_is_refused():
    frame = pd.DataFrame({"obligor": "a", "year": 2001, "part": [1, 2], "event": 0})
    with pytest.raises(jc.InputError, match="could count half-years, quarters or months"):
        jc.Panel.from_frame(frame, period=["year", "part"])


def test_identifiers_split_over_columns(tmp_path):
    (tmp_path / "tape.csv").write_text(
        "bank,loan,period\n01,007,2001\n02,007,2001\n01,007,2002\n02,007,2002\n"
    )
    (tmp_path / "events.csv").write_text("bank,loan,date\n02,007,2002\n")
    panel = jc.read_panel(tmp_path / "tape.csv", obligor=["bank", "loan"], event=None, group="bank")
    rows = panel.with_events(tmp_path / "events.csv", obligor=["bank", "loan"]).to_frame()
    assert rows[["obligor", "event", "bank"]].to_numpy().tolist()[2:] == [
        ["01/007", 0, "01"],
        ["02/007", 1, "02"],
    ]
    clash = pd.DataFrame({"a": ["x/y", "x"], "b": ["z", "y/z"], "period": [2001, 2002], "event": 0})
    with pytest.raises(jc.InputError, match="stands for two obligors"):
        jc.Panel.from_frame(clash, obligor=["a", "b"])


def test_a_changed_year_end(tmp_path):
    ends = ["2003-12-31", "2001-03-31", "2002-03-31", "2003-03-31", "2004-12-31"]
    frame = pd.DataFrame({"obligor": "a", "period": ends, "event": 0, "x": [4, 1, 2, 3, 5]})
    others = [
        frame.assign(obligor=name, period=[f"{year}-12-31" for year in range(2001, 2006)]) for name in "bc"
    ]
    pd.concat([frame, *others]).to_csv(path := tmp_path / "firms.csv", index=False)
    with pytest.raises(jc.InputError, match=r'in lines 5 and 2.*duplicates = "keep_last"'):
        jc.read_panel(path)
    panel = jc.read_panel(path, duplicates="keep_last")
    assert panel.to_frame().query("obligor == 'a'")["x"].tolist() == [1, 2, 4, 5]
    assert panel.dropped == {"another row in the same period": 1}


def test_keeping_the_later_row_never_loses_a_default():
    frame = pd.DataFrame({"obligor": "a", "period": [2001, 2002, 2002], "event": [0, 1, 0]})
    assert jc.Panel.from_frame(frame, duplicates="keep_last").view.event.tolist() == [0, 1]


def test_a_series_of_every_third_month_has_quarters():
    panel = one_firm(["2010Q1", "2010Q2"])
    quarterly = CLOCK.iloc[2::3].astype({"month": str})
    assert panel.join(quarterly, period="month", lag=2).to_frame()["read"].tolist() == [200909, 200912]
    # Four months before each quarter is a month of the series too.
    with pytest.warns(UserWarning, match="counted in months"):
        assert panel.join(quarterly, period="month", lag=4).to_frame()["read"].tolist() == [200909, 200912]
    stated = panel.join(quarterly, period="month", lag=4, frequency="quarter")
    assert stated.to_frame()["read"].tolist() == [200903, 200906]


def test_a_series_may_hold_text_that_no_model_uses():
    series = pd.DataFrame({"y": [2009, 2010], "m": 12, "source": "FRED", "rate": [1.0, 2.0]})
    with noting() as notes:
        panel = one_firm([2010, 2011]).join(series.assign(out=pd.Timestamp("2020")), period=["y", "m"], lag=1)
    assert panel.to_frame()["rate"].tolist() == [1, 2]
    assert notes == ["left out the columns that do not hold numbers: 'source', 'out'."]


def test_a_group_of_numeric_codes_gets_a_rate_for_each(tmp_path):
    rows = [
        (f"{code}-{n}", 2001, int(n < defaults), code)
        for code, defaults in ((11, 5), (52, 1), (72, 8))
        for n in range(40)
    ]
    frame = pd.DataFrame(rows, columns=["obligor", "period", "event", "naics"])
    frame.to_csv(tmp_path / "firms.csv", index=False)
    logs = np.log(-np.log1p(-np.array([5, 1, 8]) / 40))
    for panel in (
        jc.Panel.from_frame(frame, group="naics"),
        jc.read_panel(tmp_path / "firms.csv", group="naics"),
    ):
        params = jc.fit(jc.Intensity(["naics"]), panel).params
        assert list(params.index) == ["intercept", "naics[52]", "naics[72]"]
        np.testing.assert_allclose(params, [logs[0], *(logs[1:] - logs[0])], atol=1e-7)
