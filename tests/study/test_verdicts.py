"""The report's sentences follow the evidence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.verdict_panels import Cell, simulate
from jaxcredit.study._steps._shock_findings import Support, shock_finding
from tests.study.pages import words_of

DATA = '[data]\npath = "firms.csv"\n'
SUPPORTED = Support(True, "bootstrap p ≤ 0.025")


@pytest.fixture
def run(command):
    rows = simulate(Cell("year", 16, 300, 0.05, False, 0.1, 0), np.random.default_rng(0))
    rows.assign(period=rows["period"].dt.year, vendor=-np.expm1(-rows["intensity"]) / 2).to_csv(
        "firms.csv", index=False
    )

    def run(config, verb="run"):
        Path("study.toml").write_text(DATA + config)
        code, output, errors = command(verb, "study.toml", *(["--out", "out"] if verb == "run" else []))
        return code, " ".join((output + errors + words_of("out")).split())

    return run


@pytest.mark.slow
def test_a_report_backtests_compares_and_validates(run):
    code, text = run("""
        [models.base]
        covariates = ["firm", "macro"]
        [models.twin]
        covariates = ["macro", "firm"]
        [rolling]
        window = 6
        [grades]
        pd_columns = ["vendor"]
        horizons = [1, 5, 12]
    """)
    assert code == 0, text
    assert "best" not in text
    assert "By the log score of single PDs, the data cannot tell" in text
    assert "That is too little to tell them apart." in text
    assert "model accuracy ratio lower upper power curve ratio" in text
    periods = pd.read_csv("out/backtest_periods.csv").query("model == 'base'")
    beyond = (periods["observed"] > periods["quantile_95"]).sum()
    assert (
        f"Model 'base', out of sample: of 10 periods, {beyond} had defaults beyond the 95% quantile" in text
    )
    assert "Column 'vendor': the PDs are too low" in text
    assert "Cumulative PDs are not tested over 12 years" in text
    assert set(pd.read_csv("out/cumulative_pds.csv").query("model == 'vendor'")["horizon"]) == {1, 5, 12}


@pytest.mark.slow
def test_scores_that_rest_on_a_cir_column_are_not_called_out_of_sample(run):
    config = """
        [data.derive]
        log_rate = { kind = "log", column = "smooth" }
        [cir]
        value = "vendor"
        column = "smooth"
        min_changes = 1000
        [rolling]
        window = 6
        [models.base]
    """
    assert "so they are not out of sample" not in run(config + 'covariates = ["firm"]', "check")[1]
    assert "so they are not out of sample" in run(config + 'covariates = ["log_rate"]', "check")[1]
    code, text = run(config + 'covariates = ["log_rate"]')
    assert code == 0, text
    assert "Rolled, but not out of sample, from 2006" in text
    assert "Out of sample" not in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "nothing to test"),
        ('pd_columns = ["vendor"]\ncorrelation = "shocks"', "names no model"),
        ('pd_columns = ["vendor"]\nby = "ratng"', "ratng"),
    ],
)
def test_bad_grades_are_refused(run, keys, message):
    code, text = run("[grades]\n" + keys)
    assert code != 0
    assert message in text


@pytest.mark.parametrize(
    ("struck", "support", "words"),
    [
        (range(0, 120, 8), SUPPORTED, "finds about 15 common shocks in 120 years (bootstrap p ≤ 0.025)."),
        (
            range(0, 120, 8),
            Support(False, "bootstrap p = 0.400"),
            "no test supports shocks (bootstrap p = 0.400)",
        ),
        (
            range(57, 120),
            SUPPORTED,
            "one unbroken run of 63 years, from 57 to 119. That is a shift in the level",
        ),
        ([3, *range(57, 80), *range(81, 120)], SUPPORTED, "63 years that form only 3 runs"),
    ],
)
def test_shocks_are_counted_only_where_they_are_supported_and_separate(struck, support, words):
    posterior = pd.DataFrame({"common": np.isin(np.arange(120), struck).astype(float)})
    assert words in shock_finding("common", posterior, "year", support)
