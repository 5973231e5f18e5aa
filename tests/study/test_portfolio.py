import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from tests.study.pages import words_of

pytestmark = pytest.mark.slow

MODELS = """
[data]
path = "firms.csv"
group = "sector"
[models.base]
covariates = ["dtd", "industrial_production", "tbill"]
"""
LOANS = '[portfolio]\nexposures = "loans.csv"\n'
FACTOR = "[portfolio.factor.all]\nmean = 0.1\nvolatility = 0.01\nloading = 0.3\n"


@pytest.fixture
def run(command, frame):
    frame.to_csv("firms.csv", index=False)
    alive = frame[(frame["period"] == frame["period"].max()) & (frame["event"] == 0)]
    loans = {"exposure": np.geomspace(3.1, 20.3, 7), "lgd": 0.5, "theta": np.linspace(0.1, 0.4, 7)}
    alive.nsmallest(7, "dtd")[["obligor"]].assign(**loans).to_csv("loans.csv", index=False)

    def run(config):
        Path("study.toml").write_text(config, "utf-8")
        code, output, error = command("run", "study.toml", "--out", "out")
        return code, " ".join((output + error + words_of("out")).split())

    return run


def table(name):
    return pd.read_csv(f"out/{name}.csv")


def test_a_study_gives_what_the_library_gives(run, panel):
    Path("scenario.csv").write_text("period,tbill,log_size\n2004-01,9,2\n")
    code, said = run(
        MODELS
        + '[models.small]\ncovariates = ["log_size"]\n'
        + LOANS
        + 'scenario = "scenario.csv"\nlevels = [0.9]\nexits = 0.07\nunit = 0.37\npoints = 128\n'
        + "correlation = 0.25\n"
        + FACTOR.replace("0.1", '"theta"')
        + "[sensitivity]\nstress = { multiple = 1.2 }\n"
    )
    assert code == 0, said
    fit = jc.fit(jc.Intensity(["dtd", "industrial_production", "tbill"]), panel)
    scenario = pd.DataFrame({"period": ["2004-01"], "tbill": 9.0})
    found = jc.risk.forecast(fit, panel, "loans.csv", scenario=scenario, exits=0.07, unit=0.37, points=128)
    measure = jc.risk.ExpectedShortfall(0.9)
    figures, shortfall = (
        table("portfolio_figures").set_index(["model", "figure"])["value"],
        found.interval(measure),
    )
    assert_allclose(table("sensitivity_intervals").iloc[0, 1:].astype(float), shortfall, rtol=1e-8)
    assert_allclose(
        table("sensitivities")["derivative"], found.sensitivities(measure)["derivative"], rtol=1e-7
    )
    assert_allclose(table("portfolio_groups")["expected_shortfall"].sum(), figures["base", str(measure)])
    assert figures["factor", "expected defaults"] == pytest.approx(
        -np.expm1(-np.linspace(0.1, 0.4, 7) / 12).sum(), 1e-4
    )
    assert len(table("portfolio_without_exposure")) == len(fit.forecast(panel)) - 7
    assert f"no exposure: {len(fit.forecast(panel)) - 7} obligors" in said
    assert f"to {1.2 * shortfall['value']:.4g} is industrial_production -" in said
    yardsticks = table("portfolio_gaussian").set_index("model")["value"]
    assert list(yardsticks.index) == ["base", "small", "factor"]
    assert yardsticks["base"] == pytest.approx(found.gaussian_quantile(0.9, 0.25))
    assert_allclose(table("sensitivity_uncertainty")["share"], found.uncertainty(measure)["share"], atol=1e-9)
    step = panel.to_frame()["dtd"].std(ddof=0)
    up, down = (found.shifted({"dtd": move}).figures([measure])["value"].item() for move in (step, -step))
    assert f"takes it to {up:.4g}, and a fall to {down:.4g}." in said
    titles = re.findall("<h2.*?>(.*?)</h2>", Path("out/report.html").read_text("utf-8"))
    assert {"Portfolio losses", "What moves the risk"} <= {*titles}
    assert {"loans.csv", "scenario.csv"} <= {*json.loads(Path("out/run.json").read_text())["data_sha256"]}


def test_a_study_shows_uncertain_parameters_and_coarse_figures(run):
    code, said = run(MODELS + LOANS + "parameter_uncertainty = true\npaths = 32\npoints = 16\n")
    assert code == 0, said
    assert "- Under 'base': The 99% value at risk" in said
    figures = table("portfolio_figures").set_index(["model", "figure"])
    assert figures.loc[("base, uncertain", "expected loss"), "simulation_error"] > 0
    assert figures.loc[("base", "99% value at risk"), "rounding_error"] > 0


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (LOANS, "needs a model of defaults"),
        ("[portfolio]\n" + FACTOR, "needs an exposures file"),
        (LOANS + "lgd = 45\n" + FACTOR, "portfolio.lgd: should be less than or equal to 1"),
        (LOANS + "paths = 64\nprecision = 0.1\n", "give either paths, or the precision"),
        (LOANS + "lgd = 0.4\n" + FACTOR, "Give the loss rate once"),
        (LOANS + "dynamics = true\n" + FACTOR, "'dynamics' has no use in the factor model"),
        (LOANS + FACTOR + FACTOR.replace("all", "other"), "Give each regime a probability"),
        (LOANS + 'figures = [{ kind = "tranche_loss", attachment = 1 }]', "tranche_loss needs 'detachment'"),
        (LOANS + 'figures = [{ kind = "expected_shortfal" }]', "Did you mean 'expected_shortfall'"),
        (LOANS + '[sensitivity]\nfigures = [{ kind = "value_at_risk" }]', "has no useful gradient"),
        ("[sensitivity]", "needs a [portfolio] table"),
        (MODELS + LOANS + 'models = ["bsae"]', "Did you mean 'base'"),
        (MODELS + LOANS + "unit = 0.001\npoints = 128", "Model 'base': The lattice is too short"),
    ],
)
def test_mistakes_are_refused_by_name(run, config, message):
    code, said = run(config)
    assert code != 0
    assert message in said
