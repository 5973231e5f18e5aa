from pathlib import Path

import numpy as np
import pytest

CONFIG = """
[data]
path = "firms.csv"
{}
[models.base]
covariates = {}
"""


@pytest.fixture
def check(command):
    def run(frame, data="", covariates=("dtd", "stock_return"), **csv):
        frame.to_csv("firms.csv", index=False, **csv)
        Path("study.toml").write_text(CONFIG.format(data, list(covariates)), "utf-8")
        code, output, errors = command("check", "study.toml")
        return code, " ".join(output.split()), " ".join(errors.split())

    return run


def test_it_reports_what_it_understood_and_fits_nothing(check, frame, compilations):
    victim = frame["obligor"].value_counts().idxmax()
    frame = frame[(frame["obligor"] != victim) | (frame["period"] != "2002-03")]
    code, output, _ = check(frame, covariates=["dtd", "rating", "sector"], sep=";", decimal=",")
    assert (code, compilations) == (0, [])
    assert not Path("results").exists()
    for fact in (
        f"{len(frame):,} rows: {frame['obligor'].nunique()} obligors over 36 months from 2001-01 to 2003-12",
        f"with {(frame['event'] == 1).sum()} defaults",
        f"histories of 1 obligor, such as '{victim}' after 2002-02",
        "'sector' is text, and becomes dummies",
        "separated by semicolons",
        "decimal commas",
        "No problems found.",
    ):
        assert fact in output


def test_every_problem_is_reported_at_once(check, frame):
    frame = frame.astype({"dtd": object, "period": str})
    frame.loc[1, "event"] = 7
    frame.loc[2, "period"] = "2001-13"
    frame.loc[3, "dtd"] = "oops"
    frame.loc[4, "dtd"] = np.nan
    frame.loc[5, "obligor"] = None
    defaulted = frame.index[frame["event"] == 1][0]
    frame = frame.loc[[*frame.index, 6, defaulted]].reset_index(drop=True)
    frame.loc[len(frame) - 1, ["period", "event"]] = "2003-12", 0
    Path("macro.csv").write_text("period,gdp\n2001-01,high\n2001-02,1\n2001-02,2\n")
    data = """series = [{ path = "macro.csv", period = "period", lag = 0 },
{ path = "gone.csv", period = "p", lag = 0 }]
derive.size = { kind = "log", column = "asets" }
[rolling]
window = 99"""
    code, _, errors = check(frame, data, ["dtd", "stock_retrun", "gdp", "size"])
    problems = (
        "line 3: '7' is not an event code",
        "line 4: '2001-13' is not a month",
        "line 5: 'oops' is not a number",
        "line 6: Obligor",
        "line 7: an empty cell does not name an obligor",
        "appear more than once",
        "comes after the obligor's default",
        "macro.csv: Column 'gdp', line 2: 'high'",
        "line 4: '2001-02' appears twice",
        "There is no file 'gone.csv'",
        "'asets' is not in the data",
        "Did you mean 'stock_return'",
        "window = 99",
    )
    assert [problem for problem in problems if problem not in errors] == []
    assert (code, errors.partition(".")[0]) == (1, f"Error: {len(problems)} problems found")


def test_covariates_are_checked_even_when_no_panel_can_be_made(check, frame):
    _, _, errors = check(frame.assign(period="03/04/2001", dtd="1.5x"))
    assert "Set day_first" in errors
    assert "'1.5x' is not a number" in errors


def test_all_mistakes_in_a_config_are_reported_at_once(check, frame):
    _, _, errors = check(frame, 'obliger = "a"\nperod = "b"\nlag = -1\n[roling]\nwindow = 0')
    for key in (
        "data.obliger: unknown",
        "data.perod: unknown",
        "data.lag: should",
        "roling: unknown",
        "rolling.window",
    ):
        assert key in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda f: f["dtd"] - 30 * (f["event"] == 1), "suspiciously well: alone, it has an AUC of 1.000"),
        (lambda f: np.where(f["event"] == 1, "D", f["sector"]), "suspiciously well"),
        (lambda f: (f["event"] == 1).groupby(f["obligor"]).transform("max") * 1, "suspiciously well"),
        (lambda f: f["dtd"].mask(f["event"] == 1), "missing in 100% of the rows with a default"),
        (lambda f: f["dtd"].mask(f.index < 3, -999), "is -999 in 3 rows"),
        (lambda f: f["dtd"].mask(f.index == 3, 250), "is usually"),
    ],
)
def test_doubtful_covariates_get_a_warning(check, frame, make, warning):
    _, output, _ = check(frame.assign(x=make(frame)), "drop_missing = true", ["dtd", "x"])
    assert f"'x' {warning}" in output.replace("'x' predicts default", "'x'").replace(
        "'x' is missing", "'x' missing"
    )
    assert "covariate 'dtd'" not in output


def test_the_files_of_other_tables_are_read_with_their_options(command):
    Path("pds.csv").write_text("month;rate\n2001-01;1,234\n2001-13;1,250\n2001-03;1,300\n")
    config = '[regimes]\npath = "pds.csv"\nperiod = "month"\nvalue = "rate"\n'
    Path("a.toml").write_text(config)
    assert "2 problems found" in command("check", "a.toml")[2]
    Path("a.toml").write_text(config + '[files."pds.csv"]\ndecimal = ","')
    assert "1 problem found.\n- pds.csv: Column 'month', line 3" in command("check", "a.toml")[2]


def test_real_covariates_get_no_warning(command, real_data):
    config = Path(__file__).parents[2] / "configs" / "us_bankruptcies.toml"
    code, output, _ = command("check", config, "--data", real_data / "us_bankruptcies.csv")
    assert (code, output.splitlines()[-1]) == (0, "No problems found.")
    assert "77,332 rows: 8,956 obligors" in output
