"""The same table gives the same answer, whichever library holds it and wherever its keys are."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.data._reading._tables import as_frame


def arrow(frame):
    """With dates as date32, and without a word of where the table came from."""
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return recast(table, pa.types.is_timestamp, lambda cells: cells.cast(pa.date32()))


def recast(table, chosen, change):
    return pa.table(
        [change(cells) if chosen(cells.type) else cells for cells in table.columns], table.column_names
    )


def is_text(kind):
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def as_decimals(cells):
    exact = [None if cell is None else decimal.Decimal(repr(cell)) for cell in cells.to_pylist()]
    return pa.array(exact, pa.decimal128(38, 25 if pa.types.is_floating(cells.type) else 0))


def warehouse(frame):
    """As a database hands it over: decimals for all numbers, and dictionaries for text."""
    table = recast(
        arrow(frame), lambda kind: pa.types.is_floating(kind) or pa.types.is_integer(kind), as_decimals
    )
    return recast(table, is_text, lambda cells: cells.dictionary_encode())


FORMS = {
    "polars": lambda frame, _: pl.from_arrow(arrow(frame)),
    "lazy polars": lambda frame, _: pl.from_arrow(warehouse(frame)).lazy(),
    "arrow": lambda frame, _: arrow(frame),
    "arrow views": lambda frame, _: recast(arrow(frame), is_text, lambda cells: cells.cast(pa.string_view())),
    "arrow stream": lambda frame, _: warehouse(frame).to_reader(max_chunksize=50),
    "arrow with index": lambda frame, keys: pa.table(frame.set_index(keys)),
    "arrow pandas": lambda frame, _: warehouse(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "indexed arrow pandas": lambda frame, keys: (
        arrow(frame).to_pandas(types_mapper=pd.ArrowDtype).set_index(keys)
    ),
    "nullable pandas": lambda frame, _: frame.convert_dtypes(),
    "objects": lambda frame, _: frame.astype(
        {name: object for name in frame if frame[name].dtype.kind == "O"}
    ),
    "indexed": lambda frame, keys: frame.set_index(keys),
    "indexed backwards": lambda frame, keys: frame.set_index(keys[::-1]),
    "half indexed": lambda frame, keys: frame.set_index(keys[0]),
    "indexed twice": lambda frame, keys: frame.set_index(keys, drop=False),
}
KEYS = ["obligor", "period"]
MODEL = jc.Intensity(["dtd", "grade", "listed"])
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def with_dates(frame):
    """Only pandas has periods."""
    return frame.assign(period=frame["period"].dt.to_timestamp())


@pytest.fixture(scope="module")
def table(panel):
    frame = with_dates(panel.to_frame())[[*KEYS, "event", "event_date", "dtd"]]
    number = pd.factorize(frame["obligor"])[0]
    return frame.assign(
        obligor=[f"firm {each}" for each in number],
        dtd=frame["dtd"].round(6),
        grade=np.array(["C", "A", "B"])[number % 3],
        listed=number % 2 == 0,
    )


@pytest.fixture(scope="module")
def plain(table):
    return jc.Panel.from_frame(table, event_date="event_date", group="grade")


@pytest.fixture(scope="module")
def fit(plain):
    return jc.fit(MODEL, plain)


@pytest.mark.slow
@every_form
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), numbered=st.booleans())
def test_no_estimate_depends_on_the_frame(form, table, fit, seed, numbered):
    shuffled = table.sample(frac=1, random_state=np.random.default_rng(seed))
    if numbered:
        shuffled = shuffled.assign(obligor=pd.factorize(shuffled["obligor"], sort=True)[0] + 2**60)
    found = jc.fit(MODEL, jc.Panel.from_frame(form(shuffled, KEYS), event_date="event_date", group="grade"))
    assert list(found.params.index) == list(fit.params.index)
    assert_array_equal(found.params, fit.params)
    assert_array_equal(found.std_errors, fit.std_errors)


@every_form
def test_series_and_events_join_from_any_frame(form, table, plain):
    series = pd.DataFrame(
        {"month": pd.date_range("2000-01", periods=50, freq="MS"), "rate": np.arange(50) / 8}
    )
    events = table.loc[table["event"] > 0, ["obligor", "event_date", "event"]]
    found = (
        jc.Panel.from_frame(table[[*KEYS, "dtd"]], event=None)
        .with_events(form(events, ["obligor", "event_date"]), date="event_date", event="event")
        .join(form(series, ["month"]), period="month", lag=1)
        .to_frame()
    )
    assert_array_equal(found["event"], plain.to_frame()["event"])
    assert_array_equal(found["rate"], (found["period"].array.asi8 - pd.Period("2000-02").ordinal) / 8)


@every_form
def test_forecasts_are_judged_from_any_frame(form, plain, fit):
    forecast = with_dates(fit.predict(plain))[[*KEYS, "pd"]]
    forecast = forecast.assign(pd=forecast["pd"].round(12))
    for judge in (
        lambda given: jc.diagnostics.log_score(given, plain),
        lambda given: jc.diagnostics.calibration(given, plain),
        lambda given: jc.diagnostics.expected_vs_observed(given, plain),
        lambda given: jc.diagnostics.accuracy(given, plain).by_period,
        lambda given: jc.diagnostics.rescale(given, plain).times,
    ):
        assert_array_equal(judge(form(forecast, KEYS)), judge(forecast))


@every_form
def test_risk_takes_any_frame(form, plain, fit):
    names = fit.forecast(plain)["obligor"].to_numpy()[:4]
    book = pd.DataFrame({"obligor": names, "exposure": [1.5, 2, 3, 4], "lgd": 0.5})
    scenario = pd.DataFrame({"obligor": names[:2], "period": pd.Timestamp("2004-01"), "dtd": [-1.0, 0.5]})
    found = jc.risk.forecast(fit, plain, form(book, ["obligor"]), scenario=form(scenario, KEYS))
    assert_array_equal(found.exposures, jc.risk.forecast(fit, plain, book, scenario=scenario).exposures)


@every_form
@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_firms_series_come_from_any_frame(form):
    long = with_dates(jc.cir.simulate_pds(jc.cir.CIR(0.5, 0.02, 0.05), 3, 40, seed=0))[[*KEYS, "pd"]]
    long = long.assign(obligor=long["obligor"].map("firm {}".format), pd=long["pd"].round(9))
    wide = long.pivot(index="period", columns="obligor", values="pd").rename_axis(columns=None).reset_index()
    long["grade"] = long["obligor"].str[-1]
    expected = jc.cir.fit(wide).intensities
    assert_array_equal(jc.cir.fit(form(wide, ["period"])).intensities, expected)
    assert_array_equal(jc.cir.fit(form(long, KEYS), obligor="obligor", value="pd").intensities, expected)
    firms = jc.comovement.from_series(form(long, KEYS), obligor="obligor", group="grade")
    assert_array_equal(firms.values, wide.set_index("period"))
    groups = form(long[["obligor", "grade"]].drop_duplicates(), ["obligor"])
    assert jc.comovement.from_series(form(wide, ["period"]), group=groups).groups == firms.groups


@every_form
def test_regimes_take_any_frame(form):
    random = np.random.default_rng(0)
    months = pd.DataFrame({"period": pd.date_range("2000-01", periods=40, freq="MS")})
    series, factor = (months.assign(**{name: random.normal(size=40).round(6)}) for name in ("y", "x"))
    labels = months.assign(regime=np.repeat(["calm", "storm"], 20))

    def regression(change):
        return jc.comovement.regression(change(series), change(factor)).params

    def classes(change):
        return jc.regimes.fit_classes(change(series), change(labels)).params

    for call in regression, classes:
        expected = call(lambda frame: frame.set_index("period").iloc[:, 0])
        assert_array_equal(call(lambda frame: form(frame, ["period"])), expected)


@every_form
def test_counts_come_from_any_frame(form):
    high = np.repeat(np.arange(20) % 10 < 4, 2)
    counts = pd.DataFrame(
        {"period": np.repeat(np.arange(1990, 2010), 2), "grade": ["A", "B"] * 20, "obligors": 500}
    )
    counts["defaults"] = np.random.default_rng(0).binomial(500, np.where(high, 0.08, 0.01))
    found = jc.regimes.fit_counts(form(counts, ["grade", "period"]), group="grade")
    assert_array_equal(found.params, jc.regimes.fit_counts(counts, group="grade").params)


@every_form
def test_prices_come_from_any_frame(form):
    days = jc.merton.simulate_prices(2, 90, seed=0).round({"equity": 9, "debt": 9})
    prices, accounts = (
        days[["obligor", "date", "equity", "rate"]],
        days.loc[::30, ["obligor", "date", "debt"]],
    )

    def fitted(change):
        return jc.merton.fit(
            jc.merton.Prices.from_frame(change(prices), accounts=change(accounts), accounts_lag=0)
        )

    assert_array_equal(
        fitted(lambda frame: form(frame, ["obligor", "date"])).params, fitted(lambda x: x).params
    )


COLUMNS = {
    "polars": pl.from_arrow,
    "arrow": lambda cells: cells,
    "chunked": lambda cells: pa.chunked_array([cells[:2], cells[2:]]),
    "arrow pandas": lambda cells: pd.Series(pd.arrays.ArrowExtensionArray(cells)),
}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_any_column_serves_as_a_series(column):
    values = np.random.default_rng(1).exponential(size=40).round(6)
    given = column(as_decimals(pa.array(values)))
    assert jc.diagnostics.prahl(given, simulations=10) == jc.diagnostics.prahl(values, simulations=10)
    assert_array_equal(jc.regimes.fit(given, throw=False).params, jc.regimes.fit(values, throw=False).params)
    assert_allclose(
        jc.merton.solve(given, 0.4, 1.0, 0.02).assets, jc.merton.solve(values, 0.4, 1.0, 0.02).assets
    )
    days = np.datetime64("2001-01-01") + 3 * np.arange(40)
    calendar = jc.Baseline.intra_month()
    assert_array_equal(calendar.estimate(column(pa.array(days))).weights, calendar.estimate(days).weights)


def test_one_indexed_series_is_a_table(plain, fit):
    forecast = fit.predict(plain)
    scores = jc.diagnostics.log_score(forecast.set_index(KEYS)["pd"], plain)
    assert_array_equal(scores, jc.diagnostics.log_score(forecast, plain))
    rate = pd.Series(np.arange(40.0), pd.period_range("2000-12", periods=40, freq="M"), name="rate")
    assert plain.join(rate, period="month", lag=1).to_frame()["rate"].iloc[[0, -1]].tolist() == [0, 35]


def test_a_covariance_needs_no_index(plain):
    panel = plain.join(
        pl.DataFrame({"year": range(2000, 2004), "rate": [1.0, 3, 2, 5]}), period="year", lag=1
    )
    model = jc.Intensity(["rate"]).with_params({"intercept": -4, "rate": 0.2})
    forecast = jc.risk.forecast(model, panel)
    found, expected = (
        forecast.reverse_stress(jc.risk.ExpectedDefaults(), 30, covariance=covariance).moves
        for covariance in (pl.DataFrame({"rate": [4.0]}), pd.DataFrame({"rate": [4.0]}, ["rate"]))
    )
    assert_array_equal(found, expected)


def test_gaps_and_chosen_orders_survive():
    grades = ["high", "middle", "low"]
    frame = as_frame(
        pl.DataFrame(
            {
                "flag": [True, None],
                "count": [None, 2],
                "grade": pl.Series(["low", None], dtype=pl.Enum(grades)),
                "none": [None, None],
                "long": pl.Series([10**30, 10**30 + 1], dtype=pl.Decimal(38, 0)),
            }
        )
    )
    assert_array_equal(frame[["flag", "count", "none"]], [[1, np.nan, np.nan], [np.nan, 2, np.nan]])
    assert list(frame["grade"].cat.categories) == grades
    assert frame["grade"].isna().tolist() == [False, True]
    assert frame["long"].tolist() == [str(10**30), str(10**30 + 1)]
    chosen = pd.DataFrame({"grade": pd.Categorical(["low"], grades)})
    assert list(as_frame(pa.table(chosen))["grade"].cat.categories) == grades


def test_a_panel_does_not_follow_its_frame(table):
    frame = table.copy()
    panel = jc.Panel.from_frame(frame)
    frame.loc[:, "dtd"] = 0.0
    assert_array_equal(panel.to_frame()["dtd"], jc.Panel.from_frame(table).to_frame()["dtd"])


def test_what_is_no_table_is_refused(table):
    with pytest.raises(jc.InputError, match=r"must be a table.*not a list"):
        jc.Panel.from_frame([1, 2])
    with pytest.raises(jc.InputError, match="from_frame"):
        jc.read_panel(arrow(table))
    with pytest.raises(jc.InputError, match="name them all"):
        jc.Panel.from_frame(table.set_index(KEYS).rename_axis([None, None]))
    with pytest.raises(jc.InputError, match="index holds 'firm', 'month'"):
        jc.Panel.from_frame(table.set_index(KEYS).rename_axis(["firm", "month"]))
