"""Every config writes the release's tables, finds what it was built to show, and uses kernels that lower for CUDA."""

import json
import re
import shutil
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit._core._precision import is_traced
from jaxcredit.study._steps import all_steps
from tests.release.promises import folder_faults
from tests.release.surface import folder_columns

FOLDER = Path(__file__).parents[1] / "configs"
CONFIGS = sorted(path.stem for path in FOLDER.glob("*.toml"))

# New values for some keys, so that a run is short. A panel that shrinks keeps enough defaults for its story.
SMALLER = {
    "affine_calibration": {"paths": 4000},
    "cir_intensities": {"obligors": 40},
    "comovement": {"firms": 60},
    "frailty": {"obligors": 250, "periods": 60, "paths": 32},
    "kramer_loeffler": {"obligors": 300, "periods": 128, "intercept": -2.5, "simulations": 499},
    "merton": {"obligors": 4, "days": 400},
    "portfolio": {"obligors": 200, "paths": 16},
    "regimes": {"window": 160},
    "sweep": {"obligors": 400, "periods": 120},
    "us_bankruptcies_shocks": {"replications": 19},
}
# A package whose kernels the config must call, so that the test of lowering has something to test.
COMPILES = {
    "affine_calibration": "cir",
    "baskets": "portfolio",
    "cir_intensities": "cir",
    "comovement": "regimes",
    "frailty": "intensity",
    "hierarchical": "intensity",
    "kramer_loeffler": "diagnostics",
    "merton": "merton",
    "portfolio": "risk",
    "regimes": "regimes",
    "us_bankruptcies_shocks": "intensity",
    "yu_figure1": "cir",
    "yu_table3": "cir",
    "yu_table5": "cir",
}


def table(name, *index):
    return pd.read_csv(f"out/{name}.csv", index_col=list(index) or None)


def near_truth(model, truth):
    """Each estimate is within three and a half standard errors."""
    found = table("coefficients", "model", "parameter").loc[model].loc[list(truth)]
    errors = (found["estimate"] - pd.Series(truth)) / found["std_error"]
    assert (errors.abs() < 3.5).all(), errors


def affine_calibration(verdicts):
    pds = table("affine_pds", "horizon")
    assert pds.at[5, "high_yield"] == pytest.approx(0.25)
    assert_allclose(pds["crossover"], [0.015, 0.055, 0.099], atol=1e-3)
    check = table("affine_simulation")
    assert ((check["simulated"] - check["closed_form"]).abs() < 4 * check["std_error"]).all()
    assert verdicts["How correlated are defaults?"].endswith("over 5 years")


def baskets(verdicts):
    none = table("portfolio_counts", "defaults", "model")["probability"][0]
    assert_allclose(none[["factor, high", "factor, low"]], [0.618184, 0.788274], atol=1.5e-6)  # Exhibit 13
    high = table("regime_forecast")["high"][0]
    assert_allclose(none["factor"], high * 0.618184 + (1 - high) * 0.788274, atol=1.5e-6)
    assert high > 0.9
    assert verdicts["What moves that risk?"] == "The parameter 'high.mean'"


def cir_intensities(verdicts):
    assert table("cir_parameters")["sigma"].median() == pytest.approx(0.08, rel=0.25)
    mean = table("cir_intensities")["intensity"].mean()
    assert mean == pytest.approx(0.03, rel=0.1)
    assert verdicts == {"What intensities do the PDs imply?": f"{mean:.2%} a year on average"}


def comovement(verdicts):
    truth = jc.comovement.simulate_pds(firms=3, seed=0).groupby("period")["regime"].first()
    assert (table("regime_probabilities")["regime"] == truth.to_numpy()).mean() > 0.95
    assert verdicts["Are there regimes of high and low risk?"] == "Yes"
    assert verdicts["Does that change with the regime?"].startswith("Covariances do")


def frailty(verdicts):
    near_truth("frailty", {"dtd": -0.5, "stock_return": -0.9, "frailty.sd": 0.8})
    tails = table("portfolio_figures", "figure", "model")["value"]
    spread = tails["99% expected shortfall"] / tails["expected loss"]
    assert spread["frailty"] > spread["standard"]
    assert len(verdicts) == 6


def hierarchical(verdicts):
    near_truth("shocks", {"individual.dtd": -0.5, "common.impact.dtd": -0.4, "group.impact.dtd": -0.3})
    assert table("models", "model")["log_likelihood"].idxmax() == "shocks"
    assert table("shock_probabilities")["shock"].nunique() == 1 + 6
    assert verdicts["Does the model rank obligors by risk?"] == "Yes"


def kramer_loeffler(verdicts):
    near_truth("V", {"dtd": -0.55, "stock_return": -0.9, "rating": 0.16, "industrial_production": -0.17})
    outcomes = table("clustering_verdicts", "model", "sample", "baseline")["verdict"]
    assert outcomes["I", "in sample", "with"] == "fails"  # it lacks the macro variables
    assert outcomes["V", "in sample", "with"] == "passes"
    assert "Are the PDs high enough in every grade?" in verdicts


def merton(verdicts):
    windows = table("merton_distances")
    assert windows["asset_vol"].median() == pytest.approx(0.15, rel=0.3)
    assert verdicts["How far are firms from default?"].startswith(
        f"{windows['distance_to_default'].median():.2f}"
    )


def portfolio(verdicts):
    near_truth("shocks", {"individual.dtd": -0.55, "common.impact.dtd": -0.4})
    tails = table("portfolio_figures", "figure", "model")["value"]["99% expected shortfall"]
    assert tails["shocks"] > tails["standard"]
    interval = table("sensitivity_intervals", "figure").loc["99% expected shortfall"]
    assert interval["lower"] < tails["shocks"] < interval["upper"]
    assert verdicts["What may be lost?"].startswith(f"{tails['shocks']:.4g} on average")


def regimes(verdicts):
    assert len(table("regime_rolling")) == 166 - 160 + 1
    spells = table("regime_spells", "regime")
    assert spells.at["high", "average"] > spells.at["low", "average"]
    assert verdicts["Are there regimes of high and low risk?"] == "Yes"


def sweep(verdicts):
    variants = table("sweep", "seed", "covariates", "window")
    assert len(variants) == 2 * 2 * 2
    assert (variants.groupby("seed")["observed"].nunique() == 1).all()
    assert (variants["accuracy_ratio"] > 0.5).all()
    assert "Which variant forecasts best?" in verdicts


def us_bankruptcies(verdicts):
    # statsmodels: a binomial GLM with the cloglog link, in each window of five years.
    scores = table("scores", "model").loc["base"]
    assert (round(scores["expected"], 1), scores["observed"]) == (468.0, 523)
    assert list(verdicts.values()) == [
        "Yes",
        "Not period by period",
        "Yes, more than 'base' allows",
        "'base'",
    ]
    assert "lacks the default peak of 2001" in Path("out/report.html").read_text("utf-8")


def us_bankruptcies_shocks(verdicts):
    likelihoods = table("models", "model")["log_likelihood"]
    assert likelihoods["standard"] == pytest.approx(-2876.259779)  # statsmodels
    gain = likelihoods["shocks"] - likelihoods["standard"]
    assert table("bootstrap")["statistic"].item() == pytest.approx(2 * gain, rel=1e-4)
    assert verdicts["Do defaults cluster more than a model allows?"].startswith("The bootstrap says so")


def yu_figure1(verdicts):
    correlations = table("affine_loadings", "loading_multiple")["correlation"]
    assert_allclose(correlations[[0, 1, 2]], [0, 0.034084, 0.133687], atol=1e-6)
    assert verdicts["How correlated are defaults?"] == "3.41% over 10 years"


def yu_table3(verdicts):
    correlations = table("affine_correlations")
    assert correlations["published"].count() == 72
    assert_allclose(correlations["correlation"], correlations["published"], atol=1e-4)
    assert verdicts["How correlated are defaults?"].endswith("over 10 years")


yu_table5 = yu_table3


@pytest.fixture(scope="module")
def lowered():
    """Each jitted function of the package that has been called, as a module for CUDA."""
    return {}


@pytest.fixture
def called(lowered, monkeypatch):
    """The names of the jitted functions that the test calls. The first call of each is also exported."""
    names = set()

    def exporting(kernel):
        name = f"{kernel.__module__}.{kernel.__name__}"

        def call(*args, **kwargs):
            if not is_traced(args, kwargs):
                names.add(name)
                if name not in lowered:
                    # Exporting refuses host callbacks, and any operation that has no rule for the platform.
                    lowered[name] = jax.export.export(kernel, platforms=["cuda"])(
                        *args, **kwargs
                    ).mlir_module()
            return kernel(*args, **kwargs)

        return call

    all_steps()
    for module in [module for name, module in sys.modules.items() if name.startswith("jaxcredit.")]:
        for attribute, value in list(vars(module).items()):
            if callable(value) and hasattr(value, "trace") and hasattr(value, "lower"):
                monkeypatch.setattr(module, attribute, exporting(value))
    return names


def cut_down(name):
    text = (FOLDER / f"{name}.toml").read_text("utf-8")
    for key, value in SMALLER.get(name, {}).items():
        text, changes = re.subn(rf"(?m)^{key} = \S+", f"{key} = {value}", text)
        assert changes == 1, key
    if name == "kramer_loeffler":
        text = text.replace("window = 60", "window = 60\nstep = 34")
    shutil.copy(FOLDER / "ten_bonds.csv", ".")
    Path("study.toml").write_text(text, "utf-8")
    return "study.toml"


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", CONFIGS)
def test_config_finds_what_it_should_with_kernels_that_lower_for_cuda(
    command, name, called, lowered, request
):
    data = []
    if name.startswith("us_bankruptcies"):
        data = ["--data", request.getfixturevalue("real_data") / "us_bankruptcies.csv"]
    code, _, error = command("run", cut_down(name), "--out", "out", *data)
    assert code == 0, error
    assert folder_faults(name, folder_columns(Path("out"))) == []

    answers = json.loads(Path("out/run.json").read_text("utf-8"))["answers"]
    assert 1 <= len(answers) <= 6
    check_substance = globals()[name]
    check_substance({answer["question"]: answer["verdict"] for answer in answers})

    if name in COMPILES:
        assert any(kernel.startswith(f"jaxcredit.{COMPILES[name]}.") for kernel in called), called
    targets = {
        target for kernel in called for target in re.findall(r"custom_call @([\w.]+)", lowered[kernel])
    }
    assert [target for target in targets if re.search("callback|lapack", target)] == []
