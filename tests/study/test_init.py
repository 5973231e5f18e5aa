"""From a stranger's file to a report, by `jaxcredit init`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcredit.study._config import load_config
from tests.study.exports import fundamentals, loan_tape
from tests.study.wild import normal_firms

FIRMS = normal_firms()
NUMBER = FIRMS["obligor"].str[1:].astype(int)
LAST_YEAR = FIRMS.groupby("obligor")["period"].transform("max")
FAILS = FIRMS.groupby("obligor")["event"].transform("max") == 1
FAILED = FIRMS["event"] == 1
NOISE = np.random.default_rng(3).normal(size=len(FIRMS))
YEAR_END = FIRMS["period"].astype(str) + "-12-31"
DEFAULT_DAY = ((LAST_YEAR + 1).astype(str) + "-05-17").where(FAILS)


@pytest.fixture
def init(command):
    def run(path, *flags):
        code, output, errors = command("init", path, "--out", "a.toml", *flags)
        assert (code, errors) == (0, "")
        return " ".join(output.split())

    return run


@pytest.fixture
def report(command):
    """Runs the config as it was written, and gives the counts of the panel and the coefficients."""

    def run():
        assert command("run", "a.toml", "--out", "out")[::2] == (0, "")
        return pd.read_csv("out/data.csv").iloc[0], pd.read_csv("out/coefficients.csv", index_col="parameter")

    return run


def is_near(coefficient, truth):
    return abs(coefficient["estimate"] - truth) < 3 * coefficient["std_error"] < abs(truth)


@pytest.mark.slow
def test_a_loan_tape_needs_no_edit(init, report):
    tape = loan_tape("tape.csv")
    output = init("tape.csv")
    config = load_config(Path("a.toml"))
    data = config.data
    assert (data.obligor, data.period, data.event, data.lag) == ("Loan No", "Snapshot", "Default Flag", 1)
    assert config.models["base"].covariates == ["secured", "log_Balance", "LTV", "Bureau Score"]
    assert config.rolling.window == 6
    reasons = {
        "column 1": "an index",
        "CustomerID": "identifiers",
        "Origination Date": "dates",
        "Marital Status": "text",
        "NAICS": "codes",
        "default_probability": "another model's PDs",
        "Recovery Amount": "a leak",
    }
    for text in (output, Path("a.toml").read_text()):
        assert [name for name, why in reasons.items() if f"Left out '{name}': {why}" not in text] == []
    counts, coefficients = report()
    before = tape.groupby("Loan No")[["Default Flag", "Bureau Score"]].shift()
    first_defaults = (tape["Default Flag"] == "Y") & (before["Default Flag"] == "N")
    assert counts["defaults"] == (first_defaults & (before["Bureau Score"] != -999)).sum()
    assert is_near(coefficients.loc["LTV"], 5)
    assert is_near(coefficients.loc["Bureau Score"], -0.012)


@pytest.mark.slow
def test_accounts_and_a_list_of_deletions_need_no_edit(init, report):
    failures = fundamentals(".")
    Path("macro.csv").write_text("year,gdp\n2001,1.0\n2002,1.7\n")
    output = init("funda.csv")
    data = load_config(Path("a.toml")).data
    assert (data.obligor, data.period, data.events.path.name) == ("gvkey", "datadate", "deletions.csv")
    assert data.events.event_codes == {"Chapter 11": 1, "Chapter 7": 1, "Merger": 2, "Went private": 2}
    counts, coefficients = report()
    dropped = int(re.search(r"This drops \S+ rows with (\d+) default", output)[1])
    assert (counts["defaults"] + dropped, dropped < 5) == (len(failures), True)
    assert list(coefficients.index[1:]) == ["log_at", "lt_to_assets_winsorised", "ni_to_assets_winsorised"]
    assert is_near(coefficients.iloc[2], 4)
    assert is_near(coefficients.iloc[3], -8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "defaults"), [("rating_history", 40), ("sp_default_counts", 675), ("us_bankruptcies", 588)]
)
def test_real_files_need_no_edit(init, report, real_data, file, defaults):
    init(real_data / f"{file}.csv")
    assert report()[0]["defaults"] == defaults


def statuses():
    late = np.where(NOISE > 1.5, "Late (31-120 days)", "Current")
    return np.select(
        [FAILED, (NUMBER % 5 == 0) & (FIRMS["period"] == LAST_YEAR)], ["Charged Off", "Fully Paid"], late
    )


# Each holds the same firms and defaults, and a covariate x. With it go the keys that init must set.
LAYOUTS = {
    "no names": (
        {
            "v1": (NOISE > 0) * 1,
            "v2": NUMBER + 1000,
            "x": FIRMS["x"],
            "v4": FIRMS["period"],
            "v5": FIRMS["event"],
        },
        {"obligor": "v2", "period": "v4", "event": "v5"},
    ),
    "a label on every row": (
        {"company": FIRMS["obligor"], "label": np.where(FAILS, "failed", "alive"), "year": FIRMS["period"]},
        {"after_default": "keep_last", "event_codes": {"alive": 0, "failed": 1}},
    ),
    "keys in two columns": (
        {
            "bank": NUMBER % 3,
            "loan_no": NUMBER // 3,
            "year": 2020,
            "month": FIRMS["period"] - 1999,
            "st": statuses(),
        },
        {
            "obligor": ["loan_no", "bank"],
            "period": ["year", "month"],
            "event_codes": {"Charged Off": 1, "Current": 0, "Fully Paid": 2, "Late (31-120 days)": 0},
        },
    ),
    "one for alive": (
        {"permno": NUMBER + 10_000, "yyyymm": FIRMS["period"] + 198_001, "alive": 1 - FIRMS["event"]},
        {"event_codes": {"0": 1, "1": 0}},
    ),
    "a cross or nothing": (
        {"Name": FIRMS["obligor"], "Year": FIRMS["period"], "Defaulted": np.where(FAILED, "x", "")},
        {"event_codes": {"x": 1, "": 0}},
    ),
    "next year's event": (
        {
            "Firm": FIRMS["obligor"],
            "FY": "FY" + FIRMS["period"].astype(str),
            "bankrupt_next_year": FIRMS["event"],
        },
        {"event_ahead": True, "lag": 0},
    ),
    "only a date": (
        {"Account": FIRMS["obligor"], "As of": YEAR_END, "Default Date": DEFAULT_DAY},
        {"lag": 1, "event": None},
    ),
    "a date and a reason": (
        {"gvkey": NUMBER, "datadate": YEAR_END, "dldte": DEFAULT_DAY, "dlrsn": (2 + NUMBER % 2).where(FAILS)},
        {"lag": 1, "event": None},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(init, report, layout):
    columns, keys = LAYOUTS[layout]
    pd.DataFrame(columns | {"x": FIRMS["x"]}).sample(frac=1, random_state=0).to_csv("firms.csv", index=False)
    assert "To settle" not in init("firms.csv")
    data = load_config(Path("a.toml")).data
    assert {key: getattr(data, key) for key in keys} == keys
    counts, coefficients = report()
    assert counts["defaults"] == FAILED.sum()
    assert is_near(coefficients.loc["x"], 1)


def test_cures_are_kept(init):
    FIRMS.assign(event=(NOISE > 1.8) * 1).to_csv("firms.csv", index=False)
    init("firms.csv")
    assert load_config(Path("a.toml")).data.after_default == "keep_cured"


def test_columns_are_judged_by_what_they_hold(init):
    columns = {
        "a": NOISE - 9 * FIRMS["event"],
        "b": FAILS * 1,
        "c": 100_003 + 17 * NUMBER,
        "d": np.array([1311, 2834, 3674])[NUMBER % 3],
        "e": 2 * FIRMS["x"] + 1,
        "f": pd.Series(NOISE).where(NUMBER % 2 == 0),
        "g": range(len(FIRMS)),
        "employees": np.round(200 + 30 * NOISE),
    }
    FIRMS.assign(**columns).to_csv("firms.csv", index=False)
    output = init("firms.csv")
    assert load_config(Path("a.toml")).models["base"].covariates == ["x", "employees"]
    for reason in (
        "'a', 'b': a leak",
        "'c': ident",
        "'d': codes",
        "'e': all but",
        "'f': missing",
        "'g': an index",
    ):
        assert reason in output


@pytest.mark.parametrize(
    ("frame", "question"),
    [
        (
            FIRMS.assign(event=np.where(FAILED, np.where(NUMBER % 2, "K", "M"), "A")),
            "histories end with 'K', 'M'",
        ),
        (FIRMS.assign(period=FIRMS["period"] - 1990), "Say how long one is"),
        (FIRMS.drop(columns="event"), "--events"),
        (FIRMS.groupby("period")["x"].mean().reset_index(), "[[data.series]]"),
        (FIRMS.pivot_table("x", "obligor", "period").reset_index(), "Reshape it"),
    ],
    ids=["labels", "counters", "no events", "series", "wide"],
)
def test_what_cannot_be_known_is_asked_and_does_not_run(command, init, frame, question):
    frame.to_csv("firms.csv", index=False)
    assert question in init("firms.csv").partition("To settle")[2]
    assert command("run", "a.toml")[0] == 1


@pytest.mark.slow
def test_a_list_of_events_can_be_named(init, report):
    Path("elsewhere").mkdir()
    FIRMS.drop(columns="event").to_csv("firms.csv", index=False)
    pd.DataFrame({"who": FIRMS["obligor"], "on": DEFAULT_DAY})[FAILED].to_csv(
        "elsewhere/list.csv", index=False
    )
    init("firms.csv", "--events", "elsewhere/list.csv")
    assert report()[0]["defaults"] == FAILED.sum()


def test_an_unknown_reason_is_not_taken_for_an_exit(init):
    FIRMS.drop(columns="event").to_csv("firms.csv", index=False)
    reasons = np.where(NUMBER % 2, "Bankrupt", "Sanierung")
    pd.DataFrame({"obligor": FIRMS["obligor"], "date": DEFAULT_DAY, "why": reasons})[FAILED].to_csv(
        "events.csv"
    )
    assert "'Sanierung'" in init("firms.csv").partition("To settle")[2]


def test_many_columns_are_chosen_without_the_periods_that_judge_them(init):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(FIRMS), 40))).add_prefix("noise")
    late = np.where(FIRMS["period"] < 2005, FIRMS["period"], 2002 + FIRMS["event"] + NOISE)
    frame = pd.concat([FIRMS, noise + 0.3 * FIRMS[["event"]].to_numpy()], axis=1)
    frame.assign(late=late, nested=[[1]] * len(FIRMS)).to_parquet("firms.parquet")
    assert "'nested': lists or records" in init("firms.parquet")
    covariates = load_config(Path("a.toml")).models["base"].covariates
    assert (len(covariates), "x" in covariates, "late" in covariates) == (FAILED.sum() // 10, True, False)


@pytest.mark.slow
def test_odd_names_stay_text(init, report):
    names = {"x": 'a "b"\\c\n[sweep]', "obligor": "№ firm"}
    FIRMS.assign(**{"note\n[clustering]": "same"}).rename(columns=names).to_csv("firms.csv", index=False)
    init("firms.csv")
    config = load_config(Path("a.toml"))
    assert (config.sweep, config.clustering, len(report()[1])) == (None, None, 2)


def test_advice_is_not_what_is_already_set(command):
    leaky = FIRMS.assign(x=FAILS * 1)
    leaky.to_csv("firms.csv", index=False)
    for lag, advice in [("", "set lag under [data]"), ("lag = 1", "raise its lag under [data] above 1")]:
        Path("a.toml").write_text(f'[data]\npath = "firms.csv"\n{lag}\n[models.m]\ncovariates = ["x"]')
        assert advice in " ".join(command("check", "a.toml")[1].split())
