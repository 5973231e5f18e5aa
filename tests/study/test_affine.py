from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.study import run
from jaxcredit.study._config import load_config
from jaxcredit.study._steps._affine import _sampling_error, correlation_table, loading_sweep

CONFIGS = Path(__file__).parents[2] / "configs"
FACTOR = "[affine.factors]\nF = { kappa = 0.5, theta = 0.02, sigma = 0.1 }\n"
CLASS = "[affine.classes.A]\nloadings = { F = 1 }\n"


def run_text(folder, text):
    (folder / "study.toml").write_text(text)
    return run(folder / "study.toml", out=folder / "out")


@pytest.mark.parametrize("name", ["yu_table3", "yu_table5"])
def test_every_cell_of_yus_tables_is_within_a_hundredth_of_a_point(name, x64):
    settings = load_config(CONFIGS / f"{name}.toml").affine
    table = correlation_table(settings, settings.calibrate())
    assert table["published"].count() == 72
    np.testing.assert_allclose(table["correlation"], table["published"], rtol=0, atol=1e-4)


def test_yus_figure_rises_with_the_loading(x64):
    settings = load_config(CONFIGS / "yu_figure1.toml").affine
    curve = loading_sweep(settings)["correlation"].droplevel(["class", "other"])
    np.testing.assert_allclose(curve.loc[[0.0, 1.0, 2.0]], [0, 0.034084, 0.133687], atol=5e-7)
    assert curve.is_monotonic_increasing


def test_the_report_prints_ours_beside_the_papers_and_warns_of_negative_intensities(tmp_path):
    results = run(CONFIGS / "yu_table5.toml", out=tmp_path / "out")
    assert "(3.93)" in results.report.read_text()
    assert "72 published figures" in results.findings[1]
    assert "negative intensity for 'Aa', 'A', 'Baa'" in results.findings[2]


@pytest.mark.slow
def test_a_default_curve_is_met_and_simulation_agrees(tmp_path):
    head = "[affine]\nhorizons = [1, 2]\npaths = 5000\nsteps = 4\n"
    results = run_text(tmp_path, f"{head}{FACTOR}{CLASS}constant = 0.2\ndefault_curve = [0.15, 0.3]")
    np.testing.assert_allclose(pd.read_csv(results.folder / "affine_pds.csv")["A"], [0.15, 0.3], rtol=1e-8)
    table = pd.read_csv(results.folder / "affine_simulation.csv")
    assert ((table["simulated"] - table["closed_form"]).abs() < 3.5 * table["std_error"]).all()
    assert len(results.findings) == 1


def test_the_sampling_error_is_the_spread_of_sample_correlations():
    first, second, both, paths = 0.05, 0.2, 0.03, 5000
    chances = [both, first - both, second - both, 1 - first - second + both]
    cells = np.vstack([chances, np.random.default_rng(0).multinomial(paths, chances, 20_000) / paths])
    p, q = cells[:, 0] + cells[:, 1], cells[:, 0] + cells[:, 2]
    correlation = (cells[:, 0] - p * q) / np.sqrt(p * (1 - p) * q * (1 - q))
    error = _sampling_error(np.array([[first, second]]), np.full((1, 2, 2), correlation[0]), paths)
    assert error[0, 0, 1] == pytest.approx(correlation[1:].std(), rel=0.02)


def test_undefined_correlations_are_counted(tmp_path):
    results = run_text(tmp_path, f"[affine]\nhorizons = [1, 2]\n{FACTOR}{CLASS}constant = -1")
    assert results.findings[0].startswith("2 of 2 correlations are undefined")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FACTOR + "[affine.classes.A]\nloadings = { f = 1 }", "Did you mean 'F'"),
        (FACTOR + CLASS + "default_curve = [0.02, 0.01]", "cannot fall"),
        (FACTOR + CLASS + "constant = 1\ntarget = { pd = 0.1, horizon = 1 }", "leave constant out"),
        (FACTOR + CLASS + "target = { pd = 10, horizon = 1 }", "classes.A.target.pd"),
        (
            FACTOR + CLASS + "[affine.published_percent]\nadjusted = [[[1.0]]]",
            "1 by 1 matrix for each horizon",
        ),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    with pytest.raises(jc.InputError, match=message):
        run_text(tmp_path, text)
