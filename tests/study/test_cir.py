from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from experiments.cir_pipeline import until_default
from jaxcredit.study import run

pytestmark = pytest.mark.slow

PIPELINE = """
[data]
path = "pds.csv"

[data.events]
path = "defaults.csv"

[cir]
value = "pd"

[clustering]
intensity_columns = ["intensity"]
simulations = 500
bin_sizes = [2, 8]
"""


@pytest.fixture(scope="module")
def vendor():
    return jc.cir.simulate_pds(jc.cir.CIR(0.5, 0.08, 0.12), seed=0)


def run_text(folder, text):
    (folder / "study.toml").write_text(text)
    return run(folder / "study.toml", out=folder / "out")


def verdict_on(rows, folder):
    rows[["obligor", "period", "pd"]].to_csv(folder / "pds.csv", index=False)
    rows[["obligor", "date"]].dropna().to_csv(folder / "defaults.csv", index=False)
    result = pd.read_csv(run_text(folder, PIPELINE).folder / "clustering_verdicts.csv").iloc[0]
    assert result["observed"] == rows["event"].sum()
    assert result["expected"] == pytest.approx(rows["intensity"].sum() / 12, rel=0.02)
    return result["verdict"]


def test_vendor_pds_and_default_dates_give_a_verdict(vendor, tmp_path):
    # One sample in twenty fails by chance, so ask for two of three.
    verdicts = [verdict_on(until_default(vendor, 1.0, seed), tmp_path) for seed in range(3)]
    assert verdicts.count("passes") >= 2
    # Each two years' defaults come in two months, which the PDs know nothing of.
    waves = np.where(vendor["period"].array.asi8 % 24 < 2, 12.0, 0.0)
    assert verdict_on(until_default(vendor, waves, 0), tmp_path) == "fails"


def test_a_wide_file_joins_the_panel_at_its_lag_or_stands_alone(vendor, tmp_path):
    vendor.pivot(index="period", columns="obligor", values="pd").to_csv(tmp_path / "wide.csv")
    rows = pd.DataFrame({"obligor": [1, 2], "period": "1990-02", "event": 0})
    rows.to_csv(tmp_path / "firms.csv", index=False)
    alone = run_text(tmp_path, '[cir]\npath = "wide.csv"')
    table = pd.read_csv(alone.folder / "cir_intensities.csv").set_index(["period", "obligor"])
    assert len(table) == len(vendor)

    joined = '[data]\npath = "firms.csv"\n[clustering]\nintensity_columns = ["x"]\n[cir]\npath = "wide.csv"\n'
    with pytest.raises(jc.InputError, match="needs lag"):
        run_text(tmp_path, joined)
    results = run_text(tmp_path, joined + 'column = "x"\nlag = 1')
    expected = pd.read_csv(results.folder / "clustering_verdicts.csv")["expected"][0]
    assert expected == pytest.approx(table.loc["1990-01"].loc[[1, 2], "intensity"].sum() / 12)


def test_the_example_config_runs_and_is_called_simulated(tmp_path):
    results = run(Path(__file__).parents[2] / "configs" / "cir_intensities.toml", out=tmp_path / "out")
    assert "33,200 simulated PDs" in results.findings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[cir]", "give one of path"),
        ('[cir]\nvalue = "pd"', r"needs a \[data\] table"),
        ('[cir]\nvalue = "pd"\nobligor = "firm"', "obligor describes a file"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    with pytest.raises(jc.InputError, match=message):
        run_text(tmp_path, text)
