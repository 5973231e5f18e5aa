from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc

pytestmark = pytest.mark.slow

FIRMS = 'path = "pds.csv"\nobligor = "obligor"\nvalue = "pd"\ngroup = "rating"\n'
MODEL = '[data]\npath = "firms.csv"\n[models.base]\nkind = "intensity"\ncovariates = ["dtd"]\n'


@pytest.fixture
def pds(tmp_path):
    frame = jc.comovement.simulate_pds(firms=30, seed=0)
    frame.to_csv(tmp_path / "pds.csv", index=False)
    return jc.comovement.from_pds(frame, obligor="obligor", value="pd", group="rating")


@pytest.fixture
def run(command):
    def run(config):
        Path("study.toml").write_text(config, "utf-8")
        return command("run", "study.toml", "--out", "out")

    return run


def table(name):
    return pd.read_csv(f"out/{name}.csv")


def test_a_plain_series_with_classes_covariates_and_a_window(run, pds):
    series = pds.group_means().assign(mean=pds.mean(), rate=np.sin(np.arange(166) / 7))
    series.to_csv("series.csv")
    keys = 'classes = ["high grade", "medium grade", "low grade"]\nwindow = 160\ncovariates = { columns = ["rate"] }'
    assert run(f'[regimes]\npath = "series.csv"\n{keys}')[0] == 0
    fit = jc.regimes.fit(series["mean"], covariates=series["rate"])
    assert_allclose(table("regime_parameters")["estimate"], fit.params, rtol=1e-6)
    assert_allclose(table("regime_forecast")["high"], fit.forecast(12)["high"], rtol=1e-6)
    assert (len(table("regime_rolling")), len(table("regime_classes"))) == (7, 6)


def test_a_pd_file_serves_either_step_alone(run, pds):
    assert run(f"[regimes]\n{FIRMS}")[0] == 0
    assert_allclose(table("regime_parameters")["estimate"], jc.regimes.fit(pds.mean()).params, rtol=1e-6)
    pds.group_means().to_csv("market.csv")
    assert run(f'[comovement]\n{FIRMS}factors = {{ path = "market.csv", columns = ["low grade"] }}')[0] == 0
    assert_allclose(
        table("comovement_correlations")["rank"], jc.comovement.correlations(pds, spans=4)["rank"]
    )
    expected = jc.comovement.regression(
        (1 - np.exp(-pds.values)).mean(axis=1), pds.group_means()["low grade"]
    )
    assert_allclose(table("comovement_regressions")["std_error"], expected.std_errors)


def test_counts_come_from_a_file_or_from_the_panel(run):
    rates = np.where(np.isin(np.arange(20), [4, 5, 11, 12, 13]), 0.15, 0.03)
    rows = pd.MultiIndex.from_product([range(2001, 2021), range(200)], names=["period", "firm"]).to_frame(
        index=False
    )
    rows["event"] = (np.random.default_rng(0).random(len(rows)) < rates.repeat(200)).astype(int)
    rows.assign(obligor=rows.index, rating=rows["firm"] % 5).to_csv("firms.csv", index=False)
    counts = rows.groupby(["period", rows["firm"] % 5])["event"].agg(n="size", defaults="sum").reset_index()
    counts.to_csv("counts.csv", index=False)
    expected = jc.regimes.fit_counts(counts, group="firm", obligors="n")
    assert list(expected.classified == "high") == list(rates > 0.1)
    for config in (
        '[regimes]\npath = "counts.csv"\ngroup = "firm"\ncounts = { obligors = "n" }',
        '[data]\npath = "firms.csv"\ngroup = "rating"\n[regimes]',
    ):
        assert run(config)[0] == 0
        assert_allclose(table("regime_parameters")["estimate"], expected.params, rtol=1e-6)


def test_comovement_of_a_fitted_model(run, frame, panel):
    frame.to_csv("firms.csv", index=False)
    assert run(f"{MODEL}[comovement]\nmin_periods = 12")[0] == 0
    firms = jc.comovement.from_predictions(jc.fit(jc.Intensity(["dtd"]), panel).predict(panel))
    assert_allclose(
        table("comovement_correlations")["pearson"],
        jc.comovement.correlations(firms, min_periods=12)["pearson"],
    )


@pytest.mark.usefixtures("pds")
@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("[regimes]", "needs a path"),
        ("[comovement]", "needs a path"),
        ('[regimes]\npath = "pds.csv"', "needs value"),
        ('[regimes]\npath = "pds.csv"\nsimulate = {}', "path has no use"),
        ("[regimes]\nexpanding = true\nsimulate = {}", "expanding has no use without window"),
        ("[regimes.simulate]\nperiods = 10", "Too few periods"),
        (f'[comovement]\n{FIRMS}model = "base"', "model has no use"),
        (f"[regimes]\n[comovement]\n{FIRMS}test_firms = 100", "singular"),
    ],
)
def test_mistakes_are_named(run, config, message):
    code, _, errors = run(config)
    assert code != 0
    assert message in " ".join(errors.split())
