"""Weights, offsets and counts in the tiled estimators, against statsmodels and against the rows that they stand for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxcredit as jc
from tests.peers import COVARIATES, as_panel, exposure

COVARIANCES = ["hessian", "robust", "obligor", "period"]


def with_weights(frame):
    weight = np.random.default_rng(0).choice([0, 0.5, 1, 10], len(frame), p=[0.1, 0.3, 0.3, 0.3])
    return frame.assign(w=weight, vendor=0.2 * frame["rating"] - 3)


def weighted_glm(frame, timing, cov):
    """statsmodels' estimate, and the sandwich of its scores and Hessian. A row without weight is absent."""
    frame = frame[frame["w"] > 0]
    design = sm.add_constant(frame[COVARIATES].to_numpy())
    links = sm.families.links
    family = sm.families.Binomial(links.CLogLog()) if timing == "discrete" else sm.families.Poisson()
    options = {
        "offset": np.log(exposure(frame, timing)) + frame["vendor"].to_numpy(),
        "var_weights": frame["w"].to_numpy(),
    }
    model = sm.GLM((frame["event"] == 1).to_numpy(float), design, family, **options)
    errors = {"hessian": {}, "robust": {"cov_type": "HC0"}}.get(cov)
    if errors is None:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(frame[cov])[0]}}
    return model.fit(model.fit().params, method="newton", tol=1e-12, **errors)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("timing", ["discrete", "continuous"])
@pytest.mark.parametrize("cov", COVARIANCES)
def test_sampling_weights_and_an_offset_equal_statsmodels_in_every_window(frame, timing, cov):
    frame = with_weights(frame)
    # A row without weight may hold anything.
    frame.loc[frame["w"] == 0, "dtd"] = -1e9
    model = jc.Intensity(COVARIATES, timing=timing, offset="vendor")
    rolling = jc.fit_rolling(model, as_panel(frame, weight="w"), 24, step=6, cov=cov)
    for period in rolling.periods:
        peer = weighted_glm(frame[frame["period"].between(period - 24, period - 1)], timing, cov)
        assert_allclose(rolling.params.loc[period], peer.params, rtol=0, atol=1e-8)
        assert_allclose(rolling.std_errors.loc[period], peer.bse, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_sampling_weights_changes_no_estimate_or_robust_error(frame, scale):
    frame = with_weights(frame)
    model = jc.Intensity(COVARIATES, timing="continuous", baseline=jc.Baseline.intra_month())
    plain, scaled = (
        jc.fit(model, as_panel(frame.assign(w=frame["w"] * factor), weight="w"), "robust")
        for factor in (1, scale)
    )
    assert_allclose(scaled.params, plain.params, rtol=1e-9)
    assert_allclose(scaled.std_errors, plain.std_errors, rtol=1e-7)
    assert scaled.log_likelihood == pytest.approx(scale * plain.log_likelihood, rel=1e-10)


@pytest.fixture(scope="module")
def counts_and_rows():
    """Simulated counts by grade and year, with a shock in some years, and the same as one row an obligor."""
    random = np.random.default_rng(0)
    lines = pd.MultiIndex.from_product([range(1990, 2020), range(5)], names=["period", "grade"]).to_frame(
        False
    )
    lines["cycle"] = np.sin(lines["period"])
    lines["obligors"] = random.integers(20, 120, len(lines))
    shock = np.repeat(random.random(30) < 0.3, 5)
    lines["defaults"] = random.binomial(lines["obligors"], 0.01 * np.exp(0.6 * lines["grade"]) + 0.15 * shock)
    rows = lines.loc[lines.index.repeat(lines["obligors"])]
    event = rows.groupby(level=0).cumcount() < rows["defaults"]
    rows = rows.assign(event=event * 1, obligor=np.arange(len(rows))).reset_index(drop=True)
    return jc.Panel.from_counts(lines), jc.Panel.from_frame(rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
@pytest.mark.parametrize("cov", ["hessian", "robust", "period"])
@pytest.mark.parametrize(
    "model",
    [
        jc.Intensity(["grade", "cycle"], ridge=20),
        jc.HierarchicalIntensity(["grade"], jc.Shock([], ["grade"]), ridge=2),
    ],
    ids=["standard", "hierarchical"],
)
def test_counts_equal_the_expanded_rows(counts_and_rows, model, cov):
    ours, theirs = (jc.fit_rolling(model, panel, 20, step=5, cov=cov) for panel in counts_and_rows)
    assert list(ours.status) == list(theirs.status) == ["converged"] * 3
    assert_allclose(ours.params, theirs.params, rtol=0, atol=1e-7)
    assert_allclose(ours.std_errors, theirs.std_errors, rtol=1e-6)
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-11)


def test_weights_and_an_offset_act_inside_the_mixture():
    model = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), link="exp")
    truth = model.with_params(pd.Series([-1.5, -0.5, 1.0, -1.5, -0.3], model.names))
    frame = with_weights(jc.simulate_panel(truth, obligors=300, periods=40, seed=0).to_frame())
    period, dtd, defaulted = pd.factorize(frame["period"])[0], frame["dtd"], frame["event"] == 1

    def log_likelihood(params):
        own = np.exp(params[0] + params[1] * dtd + frame["vendor"]) / 12
        arrival = np.exp(params[2]) / 12
        calm, struck = (
            np.bincount(period, frame["w"] * np.where(defaulted, np.log(-np.expm1(-hazard)), -hazard))
            for hazard in (own, own + np.logaddexp(0, params[3] + params[4] * dtd))
        )
        return np.logaddexp(calm - arrival, struck + np.log(-np.expm1(-arrival))).sum()

    model = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), link="exp", offset="vendor")
    fit = jc.fit(model, as_panel(frame, weight="w"))
    params = fit.params.to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(params), rel=1e-12)
    assert_allclose(fit.covariance @ approx_fprime(params, log_likelihood, centered=True), 0, atol=1e-7)
    assert_allclose(np.linalg.inv(fit.covariance), -approx_hess(params, log_likelihood), rtol=1e-4, atol=1e-3)
