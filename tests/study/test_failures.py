"""A run in which something fails, or is cut short, or is asked for too much."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit._core._writing import scratch_beside
from jaxcredit.plots import _forecasts, _png, _shocks
from jaxcredit.plots._style import MOST_PANELS
from jaxcredit.study import _output, _report, run
from jaxcredit.study._failures import Failures
from jaxcredit.study._painter import Painter
from jaxcredit.study._sections import Section, Table
from jaxcredit.study._steps import _forecasts as forecasts_step
from tests.peers import glm
from tests.study.wild import normal_firms

pytestmark = pytest.mark.slow

CONFIG = '[data]\npath = "firms.csv"\n[models.good]\ncovariates = ["x"]\n'
BAD_MODEL = '[models.bad]\ncovariates = ["x", "twice"]\n'


@pytest.fixture
def firms(command):
    frame = normal_firms()
    frame.assign(twice=2 * frame["x"]).to_csv("firms.csv", index=False)
    Path("a.toml").write_text(CONFIG)
    return frame


def outcomes(folder="results/a"):
    failures = json.loads(Path(folder, "run.json").read_text())["failures"]
    return {failure["part"]: failure["outcome"] for failure in failures}


def page(folder="results/a"):
    return Path(folder, "report.html").read_text("utf-8").replace("&#39;", "'")


def break_with(error):
    def broken(*_, **__):
        raise error

    return broken


def test_one_model_fails_and_the_others_are_reported(command, firms):
    Path("a.toml").write_text(
        CONFIG + BAD_MODEL + '[rolling]\nwindow = 5\n[portfolio]\nmodels = ["bad"]\n[sensitivity]'
    )
    code, output, errors = command("run", "a.toml")
    assert code == 1
    assert "model 'bad' in [models] failed. Cannot estimate 'twice'" in errors
    assert outcomes() == {
        "model 'bad' in [models]": "failed",
        "[portfolio]": "skipped",
        "[sensitivity]": "skipped",
    }
    for text in (output, page()):
        assert "Skipped: [portfolio], which needs model 'bad' in [models]." in text
    assert "This report is incomplete" in page()
    table = pd.read_csv("results/a/coefficients.csv")
    assert_allclose(table["estimate"], glm(firms, ["x"]).params + np.array([-np.log(12), 0]), atol=1e-7)
    assert command("predict", "results/a", "firms.csv", "--rolling")[0] == 0


def test_python_gets_the_first_error_and_the_report(firms):
    Path("a.toml").write_text(CONFIG + BAD_MODEL)
    with pytest.raises(jc.EstimationError, match="Model 'bad': Cannot estimate") as caught:
        run("a.toml")
    assert "report.html" in caught.value.__notes__[0]
    assert "'good' expected" in page()


def test_when_every_model_fails_the_data_are_still_described(command, firms):
    Path("a.toml").write_text('[data]\npath = "firms.csv"\n' + BAD_MODEL + "[clustering]")
    assert command("run", "a.toml")[0] == 1
    assert list(outcomes()) == ["model 'bad' in [models]", "[models]", "[forecasts]", "[clustering]"]
    assert f"{len(firms):,} rows" in page()


def test_nothing_is_written_when_nothing_ran(command):
    Path("a.toml").write_text(CONFIG)
    assert command("run", "a.toml")[::2] == (1, "Error: There is no file 'firms.csv'.\n")
    assert list(Path("results").iterdir()) == []


def test_an_unforeseen_error_is_reported_with_its_traceback(command, firms, monkeypatch):
    monkeypatch.setattr(forecasts_step, "_ranking", break_with(MemoryError("465 TiB")))
    code, _, errors = command("run", "a.toml")
    assert (code, errors) == (
        1,
        "Error: [forecasts] failed. MemoryError: 465 TiB. The traceback is in run.json.\n",
    )
    assert "in broken" in Path("results/a/run.json").read_text()
    with pytest.raises(MemoryError):
        run("a.toml")


def test_a_fault_in_the_counts_does_not_cost_the_forecasts(command, firms, monkeypatch):
    monkeypatch.setattr("jaxcredit.study._study.count_forecast", break_with(MemoryError("465 TiB")))
    shocks = '[models.shocks]\nkind = "hierarchical"\nindividual = ["x"]\ncommon = {}\nstarts = 1\n'
    Path("a.toml").write_text(CONFIG + shocks)
    assert command("run", "a.toml")[0] == 1
    assert outcomes() == {"the backtest of model 'shocks'": "failed", "[shocks]": "failed"}
    assert Path("results/a/latest_forecast.csv").exists()


@pytest.mark.parametrize("place", [(_forecasts, "NullLocator"), (_png, "FigureCanvasAgg")])
def test_a_figure_that_cannot_be_drawn_costs_only_itself(command, firms, monkeypatch, place):
    monkeypatch.setattr(*place, break_with(OverflowError("too wide")))
    assert command("run", "a.toml")[0] == 1
    assert "Failed: a figure under 'Expected against observed defaults'. OverflowError: too wide." in page()
    assert Path("results/a/latest_forecast.csv").exists()


def test_incomplete_results_replace_only_those_that_lack_as_much(command, firms):
    for window, extra, folder in [(99, BAD_MODEL, "a"), (99, "", "a"), (5, BAD_MODEL, "a.incomplete")]:
        Path("a.toml").write_text(f"{CONFIG}{extra}[rolling]\nwindow = {window}")
        assert (
            f"The report of the rest is {Path('results', folder, 'report.html')}."
            in command("run", "a.toml")[1]
        )
    assert outcomes() == {"model 'good' in [rolling]": "failed", "[rolling]": "skipped"}


def test_drop_missing_is_not_advised_where_it_is_set(command, firms):
    firms.assign(gappy=firms["x"].mask(firms.index == 3)).to_csv("firms.csv", index=False)
    config = CONFIG.replace("[models", "drop_missing = true\n[models")
    Path("a.toml").write_text(config + '[portfolio]\ndynamics = ["gappy"]')
    assert "Fill it in: drop_missing drops rows only for" in command("run", "a.toml")[2]


def test_figures_and_tables_keep_to_a_page():
    groups = pd.DataFrame(np.eye(12, 5_000), pd.RangeIndex(2000, 2012))
    assert _shocks.shock_probabilities(groups[0], groups).get_figheight() < 12
    assert len(_shocks.transforms(dict.fromkeys(map(str, range(500)), groups[0])).axes) == MOST_PANELS
    table = Table(None, pd.DataFrame(np.full((1_000, 100), 1e300)), "Huge.")
    (block,) = _report.lay_out([Section("", [], [table])], Failures(), Painter())[0]["blocks"]
    assert block["caption"] == "Huge. The first 200 of 1,000 rows. The first 30 of 100 columns."
    assert next(block["rows"])[0] == "1e+300"


@pytest.mark.parametrize(
    "writer", [(_output, "write_csv"), (np, "savez"), (jc._storage._archive.zipfile, "ZipFile")]
)
def test_a_full_disk_is_reported_with_the_path(command, firms, monkeypatch, writer):
    assert command("run", "a.toml")[0] == 0
    earlier = page()
    monkeypatch.setattr(*writer, break_with(OSError(errno.ENOSPC, "No space left on device")))
    code, _, errors = command("run", "a.toml")
    assert (code, page()) == (1, earlier)
    assert f"Cannot write to '{Path('results/a').resolve()}" in errors
    assert "No space left on device" in errors


KILLED = """
import os, pathlib, sys, types
# Only the module that writes, without the seconds that JAX takes to import.
sys.modules["jaxcredit"] = package = types.ModuleType("jaxcredit")
package.__path__ = [sys.argv[1]]
from jaxcredit._core._writing import scratch_beside, swap_in
folder = pathlib.Path("results/a").resolve()
with scratch_beside(folder) as scratch:
    (scratch / "draft").mkdir()
    rename = pathlib.Path.rename
    pathlib.Path.rename = lambda *paths: (rename(*paths), os.kill(os.getpid(), 9))
    swap_in(scratch / "draft", folder)
"""


def test_the_next_run_clears_what_a_killed_one_left(command, firms):
    assert command("run", "a.toml")[0] == 0
    earlier = page()
    subprocess.run([sys.executable, "-c", KILLED, Path(jc.__file__).parent])
    assert [path.name[0] for path in Path("results").iterdir()] == ["."]
    Path("firms.csv").unlink()
    assert command("run", "a.toml")[0] == 1
    assert ([path.name for path in Path("results").iterdir()], page()) == (["a"], earlier)


def test_the_draft_of_a_live_run_is_left_alone(command, firms):
    with scratch_beside(Path("results/a")) as scratch:
        assert command("run", "a.toml")[0] == 0
        assert scratch.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"[rolling]\nwindow = 5\n[sweep]\nseeds = {list(range(100_000))}", "above the limit of 10,000"),
        (f"[rolling]\nwindow = 5\nstep = {10**19}", "rolling.step: should be less than or equal to"),
        (f"[[data.series]]\npath = 'firms.csv'\nperiod = 'period'\nlag = {10**19}", "lag"),
        ("a = " + "[" * 5_000 + "]" * 5_000, "more than 20 deep"),
        ("a = " + "{a = " * 200 + "1" + "}" * 200, "more than 20 deep"),
        ("a." * 900 + "a = 1", "more than 20 deep"),
    ],
    ids=["seeds", "step", "lag", "lists", "tables", "keys"],
)
def test_a_config_that_asks_too_much_gets_one_message(command, firms, compilations, text, message):
    Path("a.toml").write_text(CONFIG + text)
    for verb in ("run", "check"):
        code, _, errors = command(verb, "a.toml")
        assert (code, message in errors, len(errors) < 400, compilations) == (1, True, True, [])


def test_calls_that_ask_too_much_are_refused(firms, compilations):
    names = [f"x{number}" for number in range(5_000)]
    wide = pd.concat([firms[:400], pd.DataFrame(np.ones((400, 5_000)), columns=names)], axis=1)
    panel = jc.Panel.from_frame(firms)
    calls = {
        "5,000 coefficients in a model": lambda: jc.fit(jc.Intensity(names), jc.Panel.from_frame(wide)),
        "100,000 periods is above the limit of 10,000": lambda: jc.simulate_panel(
            obligors=9, periods=10**5, seed=0
        ),
        "step must be at most": lambda: jc.fit_rolling(jc.Intensity(["x"]), panel, 5, step=10**19),
        "lag must be at most": lambda: jc.Panel.from_frame(firms, lag=10**19),
    }
    for message, call in calls.items():
        with pytest.raises(jc.InputError, match=message):
            call()
    far_apart = firms[:2].assign(period=["1600-01", "2499-12"])
    with pytest.raises(jc.InputError, match="10,800 periods is above"):
        jc.fit(jc.Intensity(["x"]), jc.Panel.from_frame(far_apart, frequency="month"))
    assert compilations == []
