from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from tests.study.pages import words_of

pytestmark = pytest.mark.slow

DATA = '[data]\npath = "firms.csv"\nevent_date = "event_date"\n'
TABLE = "[clustering]\nsimulations = 499\n"


@pytest.fixture(scope="module")
def coupons():
    """A panel whose defaults keep to coupon dates, with its true intensities and one-year PDs."""
    truth = jc.Intensity(["dtd"], timing="continuous", baseline=jc.Baseline.intra_month([60, 1, 60, 1]))
    truth = truth.with_params({"intercept": -0.5, "dtd": -0.4})
    frame = jc.simulate_panel(truth, obligors=500, periods=24, start=2001, seed=0).to_frame()
    rate = np.exp(-0.5 - 0.4 * frame["dtd"])
    return frame.assign(rate=rate, edf=-np.expm1(-rate))


@pytest.fixture
def run(command, coupons):
    def run(config, frame=coupons):
        frame.to_csv("firms.csv", index=False)
        Path("study.toml").write_text(config)
        code, output, errors = command("run", "study.toml", "--out", "out")
        return code, " ".join((output + errors + words_of("out")).split())

    return run


def verdicts():
    return pd.read_csv("out/clustering_verdicts.csv", index_col=["model", "sample", "baseline"])


def test_columns_need_no_models(run, coupons):
    keys = 'intensity_columns = ["rate"]\npd_columns = ["edf"]\npd_horizon = 1\nbaseline = "intra_month"\n'
    code, text = run(DATA + TABLE + keys)
    table = verdicts()
    assert code == 0
    assert "Column 'rate': defaults cluster no more" in text
    assert "Without its baseline it fails." in text
    assert list(table["verdict"]) == ["fails", "passes"] * 2
    assert_allclose(table["expected"].loc["rate"], table["expected"].loc["edf"])
    panel = jc.Panel.from_frame(coupons, event_date="event_date")
    rescaled = jc.diagnostics.rescale("rate", panel, kind="intensity", baseline=jc.Baseline.intra_month())
    assert table["p_value"].iloc[1] == pytest.approx(
        jc.diagnostics.clustering(rescaled, simulations=499).p_value
    )


def test_the_grid_covers_samples_and_baselines_and_skips_exit_models(run):
    models = """
        [models.base]
        covariates = ["dtd"]
        timing = "continuous"
        baseline = "intra_month"
        [models.leaving]
        covariates = ["dtd"]
        timing = "continuous"
        baseline = "intra_month"
        event = "exit"
        [rolling]
        window = 12
    """
    code, text = run(DATA + models + TABLE + 'macro = ["tbill"]\nbin_sizes = [1, 2, 4, 100]')
    assert code == 0, text
    assert "Model 'leaving' is not tested for clustering by time rescaling: it models other exits" in text
    samples = ["in sample", "out of sample"]
    assert list(verdicts().index) == [
        ("base", one, other) for one in samples for other in ("without", "with")
    ]
    tests = pd.read_csv("out/clustering_tests.csv").query("test == 'dispersion' and recentred")
    assert len(tests) == 4 * 4
    page = Path("out/report.html").read_text("utf-8")
    assert page.count('alt="Do defaults cluster') == 3
    assert page.count(": When defaults happen.") == 1
    assert "Not run, at bin size 100" in page
    assert "Does a macro variable explain" in page


def test_missing_values_are_refused_or_dropped_as_asked(run, coupons):
    holed = coupons.assign(rate=coupons["rate"].mask(coupons.index == 5))
    code, text = run(DATA + TABLE + 'intensity_columns = ["rate"]', holed)
    assert code != 0
    assert f"Obligor '{coupons['obligor'][5]}', period 2001-01: the intensity in 'rate' is missing" in text
    assert run(DATA + "drop_missing = true\n" + TABLE + 'intensity_columns = ["rate"]', holed)[0] == 0
    assert "Dropped: 1 row" in Path("out/report.html").read_text("utf-8")


def test_a_panel_without_defaults_gets_a_report(run, coupons):
    code, text = run(
        DATA + TABLE + 'intensity_columns = ["rate"]\nmacro = ["tbill"]', coupons.assign(event=0)
    )
    assert (code, list(verdicts()["verdict"])) == (0, ["not tested"])
    assert "over-predicts" in text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "nothing to test"),
        ('intensity_columns = ["rate"]\npd_columns = ["rate"]', "'rate' repeats"),
        ('intensity_columns = ["rate"]\npd_horizon = 1', "pd_horizon describes pd_columns"),
        ("bin_sizes = [0]", "clustering.bin_sizes"),
        ("significance = 0.001", "no p-value can reach"),
    ],
)
def test_bad_tables_are_refused(run, keys, message):
    code, text = run(DATA + TABLE + keys)
    assert code != 0
    assert message in text
