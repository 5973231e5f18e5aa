"""Saved fits, `predict`, options for files, and users' text in everything that a run writes."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.study import run
from jaxcredit.study._config import load_config
from jaxcredit.study._csv import write_csv

NAME = "=SUM(1)<b>$\\frac$ 東\x1b[31m/../x"
CONFIG = f"""
title = "<script>alert(1)</script>"

[data]
path = "firms.csv"
events = {{ path = "events.csv", event = "why", event_codes = {{ failed = 1, merged = 2 }} }}
series = [{{ path = "macro.csv", period = "period", lag = 1 }}]
derive.size = {{ kind = "log", column = "assets" }}

[files."macro.csv"]
decimal = ","

[files."*.csv"]
missing = [-999]

[models.base]
covariates = ["dtd", "size", "rate"]

[models.{json.dumps(NAME, ensure_ascii=False)}]
covariates = ["dtd", "size", "rate"]

[rolling]
window = 24
step = 6
"""
RATES = pd.Series(
    np.arange(1001, 1041) / 1000, pd.period_range("2000-12", periods=40, freq="M", name="period")
)


@pytest.fixture(scope="module")
def study(panel, tmp_path_factory):
    """A finished study, whose obligors are named like formulas."""
    folder, frame = tmp_path_factory.mktemp("study"), panel.to_frame()
    frame = frame.assign(obligor="@<i>" + frame["obligor"].astype(str), assets=np.exp(frame["log_size"]))
    frame[["obligor", "period", "dtd", "assets"]].to_csv(folder / "firms.csv", index=False)
    events = frame.assign(why=frame["event"].map({1: "Failed", 2: "Merged"}), date=frame["event_date"])
    events[["obligor", "date", "why"]].dropna().to_csv(folder / "events.csv", index=False)
    RATES.rename("rate").to_csv(folder / "macro.csv", sep=";", decimal=",", float_format="%.3f")
    (folder / "study.toml").write_text(CONFIG, "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run("study.toml", out="out")
    return folder


@pytest.mark.slow
def test_predict_prepares_a_new_file_as_the_study_did(command, study):
    Path("new.csv").write_text("Obligor;Period;DTD;Assets\n001;2004-01-30;0,5;1.000,0\nNA;2004-01-30;3;20\n")
    code, output, _ = command("predict", study / "out", "new.csv", "--model", "base")
    b = pd.read_csv(study / "out" / "coefficients.csv").query("model == 'base'")["estimate"].to_numpy()
    design = np.array([[1, 0.5, np.log(1000), RATES["2003-12"]], [1, 3, np.log(20), RATES["2003-12"]]])
    scored = pd.read_csv("predictions.csv", dtype={"obligor": str}, keep_default_na=False)
    assert (code, scored["obligor"].tolist()) == (0, ["001", "NA"])
    assert_allclose(scored["pd"], -np.expm1(-np.exp(design @ b) / 12), rtol=1e-10)
    assert "'base' scored 2 rows for 2004-01" in output


@pytest.mark.slow
def test_rolling_predictions_equal_the_runs_after_the_project_is_moved(command, study, tmp_path):
    moved = shutil.move(study, tmp_path / "moved")
    try:
        code, output, _ = command("predict", moved / "out", moved / "firms.csv", "--rolling")
    finally:
        shutil.move(moved, study)
    assert code == 0
    assert Path("predictions.csv").read_bytes() == (study / "out" / "predictions.csv").read_bytes()
    assert "\x1b" not in output


@pytest.mark.slow
def test_predict_repeats_a_column_that_another_table_adds(command, frame):
    firms = frame.assign(equity=np.exp(frame["dtd"] / 4), vol=0.5, debt=1.0)[
        ["obligor", "period", "event", "equity", "vol", "debt"]
    ]
    firms.to_csv("firms.csv", index=False)
    Path("a.toml").write_text(
        'data.path = "firms.csv"\nmerton = { equity_vol = "vol", rate = 0.03 }\nmodels.m.covariates = ["dtd"]'
    )
    assert command("run", "a.toml")[0] == command("predict", "results/a", "firms.csv")[0] == 0
    assert Path("predictions.csv").read_bytes() == Path("results/a/in_sample_predictions.csv").read_bytes()


def test_one_saved_fit_serves_too(command, study):
    assert jc.load(study / "out" / "fits" / "base.rolling.fit").window == 24
    jc.save(jc.load(study / "out" / "fits" / "base.fit"), "mine.fit")
    Path("new.csv").write_text("obligor;period;dtd;size;rate\na;2004-01;1,500;2;1\n")
    assert "Set decimal" in command("predict", "mine.fit", "new.csv")[2]
    assert command("predict", "mine.fit", "new.csv", "--read", "decimal=,")[0] == 0
    rate = np.exp(jc.load("mine.fit").params @ [1, 1.5, 2, 1])
    assert_allclose(pd.read_csv("predictions.csv")["intensity"], rate)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("a,2004-01,1,2", ["--model", "bsae"], "Did you mean 'base'"),
        ("a,2004-01,1,2", ["--out", "new.csv"], "will not be replaced"),
        ("a,2004-01,1,2", ["--read", "decimal=x"], "--read decimal"),
        ("a,2004,1,2", [], "frequency at which the model was fitted"),
        ("a,2010-01,1,2", [], "'rate' is missing"),
        ("a,2004-01,-999,2", [], "'dtd' is missing"),
    ],
)
def test_predict_refuses_with_the_cause(command, study, rows, flags, message):
    Path("new.csv").write_text(content := f"obligor,period,dtd,assets\n{rows}\n")
    code, _, error = command("predict", study / "out", "new.csv", *flags)
    assert (code, message in error) == (1, True)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("new.csv", content)]


def test_a_newer_or_foreign_folder_is_refused(command, study):
    record = json.loads((shutil.copytree(study / "out", Path("out")) / "run.json").read_text("utf-8"))
    Path("out/run.json").write_text(json.dumps(record | {"format_version": 2}))
    assert "Upgrade jaxcredit" in command("predict", "out", study / "firms.csv")[2]
    Path("out/run.json").write_text(json.dumps({"files": record["files"]}))
    assert "did not write" in command("run", study / "study.toml", "--out", "out")[2]


def test_users_text_stays_text(study):
    page = (study / "out" / "report.html").read_text("utf-8")
    assert "@&lt;i&gt;" in page
    assert not any(markup in page for markup in ("<script>", "<b>", "<i>", "\x1b"))
    for path in (study / "out").glob("*.csv"):
        with path.open(encoding="utf-8-sig", newline="") as file:
            assert not any(cell.startswith(("=", "@")) for row in csv.reader(file) for cell in row), path
    assert sorted(path.name for path in study.rglob("*.fit")) == [
        "base.fit", "base.rolling.fit", "model.2.fit", "model.2.rolling.fit",
    ]  # fmt: skip


def test_guarded_text_reads_back_as_it_was(tmp_path):
    names = ["=1+1", "-2+3", "+A", "@x", "-1.5", "é", "'plain"]
    write_csv(pd.DataFrame({"name": names, "=x": -1.0}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text("utf-8").startswith('\ufeff"name","\'=x"\n"\'=1+1",-1\n"\'-2+3"')
    assert jc.data.read_table(tmp_path / "a.csv", text=["name"])["name"].tolist() == names


SMALL = "title = 'Süd'\n[data]\npath = 'data\\firms.csv'\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_configs_from_windows_editors(tmp_path, encoding, line_end):
    (tmp_path / "a.toml").write_bytes(SMALL.replace("\n", line_end).encode(encoding))
    config = load_config(tmp_path / "a.toml")
    assert (config.title, config.data.path) == ("Süd", tmp_path / "data" / "firms.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL.replace("'", '"'), "control character.*forward slashes"),
        (SMALL.replace("'", '"').replace("firms", "a"), "not valid TOML.*forward slashes"),
        (SMALL.replace("'Süd'", "“Süd”"), "curly quotes"),
        (SMALL + '[files."frims.csv"]\nheader = 2', "names no file.*Did you mean 'firms.csv'"),
        (SMALL + '[files."firms.csv"]\nencoding = "latin-99"', "Unknown encoding"),
    ],
)
def test_slips_in_a_config_are_named(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    with pytest.raises(jc.InputError, match=message):
        load_config(tmp_path / "a.toml")


def test_a_file_given_with_data_is_read_like_the_one_it_replaces(tmp_path):
    (tmp_path / "a.toml").write_text(SMALL + '[files."firms.csv"]\ndecimal = ","\nskip = [2]', "utf-8")
    options = load_config(tmp_path / "a.toml", Path("other.csv")).files["other.csv"]
    assert (options.decimal, options.skip) == (",", None)


def test_init_keeps_its_options_and_reads_event_labels(command):
    Path("a.csv").write_text("firm;year;status;x\na;2001;alive;1,234\na;2002;failed;2,345\n")
    assert command("init", "a.csv", "--read", "decimal=,")[0] == 0
    config = load_config(Path("a.toml"))
    assert (config.files["a.csv"].decimal, config.models["base"].covariates) == (",", ["x"])
    assert config.data.event_codes == {"alive": 0, "failed": 1}
