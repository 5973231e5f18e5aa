"""Every experiment runs at its tiny size. Most check their own answers against a peer, and exit if they differ."""

import importlib
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from experiments.fresh_process import in_fresh_process
from experiments.timing import peak_memory, require_agreement

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(
    path.stem for path in (ROOT / "experiments").glob("*.py") if "__main__" in path.read_text("utf-8")
)


@pytest.fixture
def settings_restored():
    """Scripts change global settings, as is their right."""
    x64, shown = jax.config.jax_enable_x64, ("display.float_format", "display.width", "display.max_columns")
    with np.errstate(), pd.option_context({name: pd.get_option(name) for name in shown}):
        yield
    jax.config.update("jax_enable_x64", x64)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
@pytest.mark.usefixtures("settings_restored")
@pytest.mark.parametrize("name", SCRIPTS)
def test_it_runs_and_prints_figures(name, request, monkeypatch, tmp_path, capsys):
    if name == "benchmark_everyday":
        request.getfixturevalue("real_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    importlib.import_module(f"experiments.{name}").main()
    assert len(re.findall(r"\d[.,%]", capsys.readouterr().out)) >= 2


def test_answers_that_differ_stop_a_benchmark():
    for difference in (2e-6, np.nan):
        with pytest.raises(SystemExit, match="peer: the answers differ"):
            require_agreement("peer", difference, 1e-6)


@pytest.mark.slow
def test_a_benchmark_can_run_in_another_checkout(tmp_path):
    assert in_fresh_process(peak_memory, checkout=ROOT) > 0
    with pytest.raises(SystemExit, match="is no checkout"):
        in_fresh_process(peak_memory, checkout=tmp_path)
