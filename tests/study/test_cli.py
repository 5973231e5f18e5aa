import hashlib
import json
import re
from pathlib import Path

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments.demo_seeds import story
from tests.peers import glm
from tests.study.pages import words_of

pytestmark = pytest.mark.slow

CONFIG = """
[data]
path = "firms.csv"

[models.base]
kind = "intensity"
covariates = ["dtd", "stock_return", "tbill"]

[rolling]
window = 12
"""


@pytest.fixture
def study(tmp_path, frame):
    """A config with its panel, in another folder than the working one."""
    (tmp_path / "study").mkdir()
    frame.to_csv(tmp_path / "study" / "firms.csv", index=False)
    config = tmp_path / "study" / "firms.toml"
    config.write_text(CONFIG)
    return config


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_run_writes_report_tables_and_record(command, study, frame):
    code, output, _ = command("run", study)
    folder = Path("results/firms")
    assert (code, output.splitlines()[-1]) == (0, f"Report: {folder / 'report.html'}")
    assert_allclose(pd.read_csv(folder / "coefficients.csv")["estimate"], glm(frame).params, atol=1e-8)
    assert len(pd.read_csv(folder / "predictions.csv")) == (frame["period"] >= "2002-01").sum()
    record = json.loads((folder / "run.json").read_text())
    assert list(record["data_sha256"].values()) == [
        hashlib.sha256(study.with_suffix(".csv").read_bytes()).hexdigest()
    ]
    assert record["config"]["rolling"] == {"window": 12, "step": 1, "expanding": False}
    page = (folder / "report.html").read_text("utf-8")
    assert re.findall("<h2.*?>(.*?)</h2>", page)[:6] == [
        "The models compared",
        "Coefficient paths",
        "Expected against observed defaults",
        "Backtest of default counts",
        "Power curves",
        "The latest forecast",
    ]
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="(.*?)"', page))


@pytest.mark.optimised
def test_the_demo_tells_its_story_and_says_that_it_is_simulated(command):
    code, output, _ = command("demo", "--out", "demo")
    assert code == 0
    assert [claim for claim, holds in story(Path("demo")).items() if not holds] == []
    for text in (output, words_of("demo")):
        assert "These data are simulated" in text
    # The sections speak first of the model that the answers chose.
    for sentence in (
        "2024Q4, 'shocks' expected",
        "For 2025Q1, 'shocks' expects",
        "other models: 'standard' (fails); 'frailty'",
    ):
        assert sentence in words_of("demo")


def test_init_writes_a_config_that_runs(command, frame):
    frame = frame.rename(columns={"obligor": "Firm ID", "period": "month", "event": "status"})
    frame[["Firm ID", "month", "status", "dtd", "stock_return", "tbill"]].to_csv("firms.csv", index=False)
    assert command("init", "firms.csv")[0] == 0
    assert command("run", "firms.toml")[0] == 0
    assert list(pd.read_csv("results/firms/coefficients.csv")["parameter"]) == [
        "intercept",
        "dtd",
        "stock_return",
        "tbill",
    ]
    code, _, error = command("init", "firms.csv")
    assert code == 1
    assert "already exists" in error


def test_series_derived_columns_and_dropping(command, study, frame):
    frame.groupby("period")["tbill"].first().rename("rate").to_csv(study.with_name("macro.csv"))
    extra = """drop_missing = true
series = [{ path = "macro.csv", period = "period", lag = 1 }]
derive = { tame = { kind = "winsorise", column = "dtd", lower = 0, upper = 1 } }
"""
    study.write_text(
        CONFIG.replace("\n[models", extra + "[models")
        .replace('"dtd", "stock_return", "tbill"', '"tame", "rate"')
        .partition("[rolling]")[0]
    )
    code, output, _ = command("run", study, "--out", "out")
    assert code == 0
    assert f"{(frame['period'] == '2001-01').sum()} rows dropped" in output
    assert "In sample" in output
    frame["rate"] = frame["period"].map(frame.groupby("period")["tbill"].first().shift())
    assert_allclose(
        pd.read_csv("out/coefficients.csv")["estimate"],
        glm(frame.dropna(subset="rate"), ["dtd", "rate"]).params,
        atol=1e-8,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("window", "windw", "rolling.windw: unknown key. Did you mean 'window'?"),
        ("[rolling]", "[roling]", "roling: unknown key. Did you mean 'rolling'?"),
        ("covariates", "covariate", "models.base.covariate: unknown key. Did you mean 'covariates'?"),
        ('"intensity"', '"intensty"', "models.base.kind: unknown kind 'intensty'. Did you mean 'intensity'?"),
        ("window = 12", "", "rolling.window: this key is required"),
        ("12", '"12"', "rolling.window: should be a valid integer"),
        ("12", "99", "window = 99 is longer than the data"),
        ("= 12", "12", "not valid TOML"),
        ('"tbill"', '"tbil"', "'tbil' is not in the data. Did you mean 'tbill'?"),
        ("firms.csv", "nowhere.csv", "There is no file"),
        ('[data]\npath = "firms.csv"', "", "[models] needs a [data] table"),
        ('.csv"', '.csv"\nderive.x = { kind = "lag", colum = "dtd" }', "data.derive.x.colum: unknown key"),
    ],
)
def test_a_bad_config_gets_one_message(command, study, old, new, message):
    study.write_text(CONFIG.replace(old, new))
    code, _, error = command("run", study)
    assert (code, error.count("\n")) == (1, 1)
    assert message in error


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("event", 7, "'event', line 7: '7' is not an event"),
        ("dtd", None, "'dtd' is missing"),
        ("dtd", float("inf"), "'dtd' is infinite"),
    ],
)
def test_a_bad_cell_gets_one_message(command, study, frame, column, value, message):
    frame.loc[5, column] = value
    frame.to_csv("bad.csv", index=False)
    code, _, error = command("run", study, "--data", "bad.csv")
    assert (code, error.count("\n")) == (1, 1)
    assert message in error


def test_a_failed_run_leaves_earlier_results_whole(command, study):
    assert command("run", study)[0] == 0
    earlier = contents("results/firms")
    study.write_text(CONFIG.replace("12", "99"))
    code, output, _ = command("run", study)
    assert (code, contents("results/firms")) == (1, earlier)
    assert "still holds the results of an earlier run" in output
    assert "window = 99 is longer" in Path("results/firms.incomplete/report.html").read_text("utf-8")
    study.write_text(CONFIG.replace("window = 12", "window = 12\nstep = 12"))
    assert command("run", study)[0] == 0
    assert len(pd.read_csv("results/firms/rolling_windows.csv")) == 3
    assert [path.name for path in Path("results").iterdir()] == ["firms"]


def test_a_folder_with_other_files_is_not_replaced(command, study):
    earlier = contents(study.parent)
    code, _, error = command("run", study, "--out", study.parent)
    assert code == 1
    assert "did not write" in error
    assert contents(study.parent) == earlier


def test_an_absent_gpu_is_an_error(command, study):
    if jax.default_backend() == "gpu":
        pytest.skip("This machine has a GPU.")
    code, _, error = command("run", study, "--device", "gpu")
    assert code == 1
    assert "no gpu" in error
