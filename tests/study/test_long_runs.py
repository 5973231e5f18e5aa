import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.intensity._models.standard import _model as _standard

pytestmark = pytest.mark.slow

CONFIG = """
[data]
path = "firms.csv"

[models.base]
covariates = ["dtd", "stock_return", "tbill"]

[rolling]
window = 12
"""
# Its own network, with nothing but loopback, and its own host name.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts"]


@pytest.fixture
def config(command, frame):
    frame.to_csv("firms.csv", index=False)
    Path("study.toml").write_text(CONFIG)
    return Path("study.toml")


@pytest.fixture
def interrupted(command, config, monkeypatch):
    """A run stopped after the whole-panel fit and one of two batches of windows. Gives later calls' sizes."""
    sizes, estimate = [], _standard.estimate

    def stop_once(*arguments, **named):
        sizes.append(len(arguments[4]))
        if len(sizes) == 3:
            raise KeyboardInterrupt
        return estimate(*arguments, **named)

    monkeypatch.setattr(_standard, "estimate", stop_once)
    assert command("run", config, "--out", "out", "--memory", 2e-4)[0] != 0
    assert (sizes, Path("out").exists()) == ([1, 13, 13], False)
    return sizes


def test_an_interrupted_run_resumes_with_the_same_numbers(command, config, interrupted):
    assert "Resumed 2 finished parts" in command("run", config, "--out", "out", "--memory", 2e-4)[1]
    assert (interrupted[3:], Path("out.parts").exists()) == ([13], False)
    command("run", config, "--out", "whole", "--memory", 2e-4)
    for table in Path("whole").glob("*.csv"):
        assert Path("out", table.name).read_bytes() == table.read_bytes()


@pytest.mark.parametrize("changed", ["data", "config", "part"])
def test_changes_and_damage_are_noticed(command, config, interrupted, frame, changed):
    if changed == "data":
        frame.assign(dtd=frame["dtd"] * 2).to_csv("firms.csv", index=False)
    elif changed == "config":
        config.write_text(CONFIG.replace("tbill", "term_spread"))
    else:
        for part in Path("out.parts").iterdir():
            part.write_bytes(part.read_bytes()[:100])
    code, output, _ = command("run", config, "--out", "out", "--memory", 2e-4)
    assert (code, interrupted[3:], "have changed" in output) == (0, [1, 13, 13], changed != "part")


def test_two_processes_survive_a_death_and_give_the_results_of_one(command, config):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip(
            "No network namespace can be made here, and the processes must not listen on a real network."
        )
    driver = Path(__file__).with_name("two_processes.py")
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    report = json.loads(
        subprocess.run(
            [*ISOLATED, sys.executable, driver, config], check=True, stdout=subprocess.PIPE, env=direct
        ).stdout
    )
    assert report["survivor"]["code"] > 0, report
    assert "Another process may have died" in report["survivor"]["output"]
    assert (report["parts"], report["results"]) == (1, False)
    first, second = report["again"]
    assert (first["code"], second["code"]) == (0, 0), report
    assert ("Resumed 1 finished part" in first["output"], "Report:" in second["output"]) == (True, False)
    assert json.loads(Path("two/run.json").read_text())["devices"] == 2
    command("run", config, "--out", "one")
    two, one = (
        pd.read_csv(f"{out}/rolling_coefficients.csv")[["estimate", "std_error"]] for out in ("two", "one")
    )
    assert_allclose(two, one, rtol=0, atol=1e-9, equal_nan=False)


def test_a_sweep_equals_separate_runs_on_the_shared_periods(command, config, panel):
    config.write_text(
        CONFIG + '[sweep]\nwindows = [12, 24]\ncovariates = { one = ["dtd"], two = ["dtd", "rating"] }'
    )
    assert command("run", config, "--out", "out")[0] == 0
    table = pd.read_csv("out/sweep.csv", index_col=["covariates", "window"])
    assert len(table) == 4
    forecast = jc.fit_rolling(jc.Intensity(["dtd", "rating"]), panel, 12).predict(panel.between(2003))
    assert table.loc[("two", 12), "log_score"] == pytest.approx(
        jc.diagnostics.log_score(forecast, panel).sum()
    )
    config.write_text(CONFIG + "[sweep]\nseeds = [1, 2]")
    assert "would change nothing" in command("run", config, "--out", "out")[2]


def test_benchmark_checks_its_answers(command):
    code, output, _ = command("benchmark", "--obligors", 1500)
    assert code == 0
    assert "million window rows a second" in output
    assert "agree with separate fits" in output
