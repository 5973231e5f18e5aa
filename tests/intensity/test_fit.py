import jax
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxcredit as jc
from tests.peers import COVARIATES, as_panel, exposure, glm

TIMINGS = ["discrete", "continuous"]


def test_real_panel_matches_statsmodels(bankruptcies):
    fit = jc.fit(jc.Intensity(["leverage", "profitability", "liquidity", "log_size"]), bankruptcies)
    # statsmodels 0.15: binomial GLM, cloglog link, observed information.
    assert_allclose(fit.params, [-7.798736, 4.610665, -1.418081, -0.169153, 0.045415], atol=1e-6)
    assert_allclose(fit.std_errors, [0.199443, 0.199216, 0.135353, 0.112905, 0.019092], atol=1e-6)
    assert fit.log_likelihood == pytest.approx(-2876.259779, abs=1e-6)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("cov", ["hessian", "robust", "obligor", "period"])
def test_estimates_and_errors_match_statsmodels(panel, frame, timing, cov):
    options = {"hessian": {}, "robust": {"cov_type": "HC0"}}.get(cov)
    if options is None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(frame[cov])[0]}}
    fit, peer = (
        jc.fit(jc.Intensity(COVARIATES, timing=timing), panel, cov=cov),
        glm(frame, timing=timing, **options),
    )
    assert_allclose(fit.params, peer.params, atol=1e-9)
    assert_allclose(fit.covariance, peer.cov_params(), rtol=1e-5, atol=1e-9)
    assert_allclose(fit.table()[["lower", "upper"]], peer.conf_int(), atol=1e-6)


def test_information_criteria_and_predictions(panel, frame):
    fit, peer = jc.fit(jc.Intensity(COVARIATES), panel), glm(frame)
    assert_allclose([fit.log_likelihood, fit.aic, fit.bic], [peer.llf, peer.aic, peer.bic_llf], rtol=1e-12)
    predicted = fit.predict(panel)
    assert list(predicted.columns) == ["obligor", "period", "intensity", "pd"]
    assert_allclose(predicted["pd"], peer.fittedvalues, rtol=1e-8)


@pytest.mark.parametrize("timing", TIMINGS)
def test_other_exits(panel, frame, timing):
    fit = jc.fit(jc.Intensity(COVARIATES, timing=timing, event="exit"), panel)
    assert_allclose(fit.params, glm(frame, timing=timing, event=2).params, atol=1e-9)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("ridge", [0, 30])
def test_softplus_maximises_a_likelihood_written_out_by_hand(panel, frame, timing, ridge):
    design, years = sm.add_constant(frame[COVARIATES].to_numpy()), exposure(frame, timing)
    defaulted = frame["event"] == 1

    def log_likelihood(params):
        rate = np.logaddexp(0, design @ params)
        event = np.log(-np.expm1(-rate * years)) if timing == "discrete" else np.log(rate) - rate * years
        return np.where(defaulted, event, -rate * years).sum()

    def loss(params):
        return ridge / 2 * ((params * design.std(0)) ** 2).sum() - log_likelihood(params)

    fit = jc.fit(jc.Intensity(COVARIATES, "softplus", timing, ridge=ridge), panel)
    params = fit.params.to_numpy()
    assert_allclose(params, optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-9).x, atol=1e-5)
    assert_allclose(np.linalg.inv(fit.covariance), approx_hess(params, loss), rtol=1e-4)
    assert_allclose(
        [fit.log_likelihood, jc.log_likelihood(fit.model, panel)], log_likelihood(params), rtol=1e-12
    )


def test_text_covariates_become_dummies(panel, frame):
    fit = jc.fit(jc.Intensity(["dtd", "sector"]), panel)
    dummies = pd.get_dummies(frame["sector"], drop_first=True, dtype=float).rename(
        columns="sector[{}]".format
    )
    peer = glm(frame.join(dummies), ["dtd", *dummies])
    pd.testing.assert_series_equal(fit.params, peer.params, check_names=False, atol=1e-8)
    assert "sector is measured against 'consumer'" in fit.summary()
    with pytest.raises(jc.InputError, match="never seen sector = 'mining'"):
        fit.predict(as_panel(frame.assign(sector="mining")))


@pytest.mark.parametrize("covariates", [[], ["tbill"]])
def test_models_without_firm_covariates(panel, frame, covariates):
    assert_allclose(jc.fit(jc.Intensity(covariates), panel).params, glm(frame, covariates).params, atol=1e-9)


def test_units_do_not_matter(panel, frame):
    model = jc.Intensity(COVARIATES)
    plain = jc.fit(model, panel)
    moved = jc.fit(model, as_panel(frame.assign(dtd=frame["dtd"] * 1e9, tbill=frame["tbill"] + 2000)))
    expected = plain.params / [1, 1e9, 1, 1]
    expected["intercept"] -= 2000 * expected["tbill"]
    assert_allclose(moved.params, expected, rtol=1e-9)
    assert_allclose(moved.std_errors[1:], plain.std_errors[1:] / [1e9, 1, 1], rtol=1e-8)


def test_one_wild_outlier_does_not_stop_the_fit(frame):
    frame.loc[frame["event"].idxmin(), "dtd"] = 1e6
    assert_allclose(
        jc.fit(jc.Intensity(COVARIATES), as_panel(frame)).params,
        glm(frame[frame["dtd"] < 1e6]).params,
        atol=1e-7,
    )


def with_safe_grade(frame):
    safe = ~frame["obligor"].isin(frame.loc[frame["event"] == 1, "obligor"]) & (frame["sector"] == "health")
    return as_panel(frame.assign(grade=np.where(safe, "top", "other"), reference=np.where(safe, "AAA", "B")))


@pytest.mark.parametrize(
    ("covariate", "named"), [("grade", r"grade\[top\]"), ("reference", r"reference\[B\]")]
)
def test_a_category_without_defaults_is_named_and_ridge_is_the_way_on(frame, covariate, named):
    panel = with_safe_grade(frame)
    with pytest.raises(jc.EstimationError, match=f"Cannot estimate '{named}'. No finite estimate.*ridge"):
        jc.fit(jc.Intensity(["dtd", "stock_return", covariate]), panel)
    assert np.isfinite(jc.fit(jc.Intensity(["dtd", "stock_return", covariate], ridge=1), panel).table()).all(
        axis=None
    )


def test_collinear_columns_are_named(frame):
    panel = as_panel(frame.assign(twin=2 * frame["dtd"] - frame["tbill"]))
    model = jc.Intensity(["dtd", "tbill", "twin"])
    with pytest.raises(jc.EstimationError, match=r"'twin'. No unique finite estimate"):
        jc.fit(model, panel)
    rest = jc.fit(model, panel, throw=False)
    assert rest.status == "not_identified"
    assert_allclose(rest.params, [*glm(frame, ["dtd", "tbill"]).params, np.nan], atol=1e-9)


def test_no_defaults_at_all(frame):
    panel, model = as_panel(frame.assign(event=0, event_date=pd.NaT)), jc.Intensity(COVARIATES)
    with pytest.raises(jc.EstimationError, match=r"No finite estimate exists.*no defaults"):
        jc.fit(model, panel)
    failed = jc.fit(model, panel, throw=False)
    assert (failed.converged, failed.status) == (False, jc.Status.NO_EVENTS)
    assert failed.params.isna().all()
    with pytest.raises(jc.EstimationError, match="has no estimates"):
        failed.predict(panel)


def test_a_default_on_an_obligors_first_day_has_exposure():
    frame = pd.DataFrame(
        {"obligor": ["a", "b"], "period": "2001-04", "event": [1, 0], "event_date": ["2001-04-01", None]}
    )
    fit = jc.fit(jc.Intensity(timing="continuous"), as_panel(frame))
    assert np.exp(fit.params["intercept"]) == pytest.approx(12 / (1 + 0.5 / 30))


def test_continuous_timing_needs_dates(frame):
    model = jc.Intensity(["dtd"], timing="continuous")
    with pytest.raises(jc.InputError, match="event_date"):
        jc.fit(model, jc.Panel.from_frame(frame))
    with pytest.raises(jc.InputError, match="the event has no date"):
        jc.fit(model, as_panel(frame.assign(event_date=pd.NaT)))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)])
def test_other_optax_optimisers_reach_the_same_fit(panel, frame, optimizer):
    assert_allclose(
        jc.fit(jc.Intensity(COVARIATES), panel, optimizer=optimizer).params, glm(frame).params, atol=1e-8
    )


def test_likelihood_ratio(panel, frame):
    small, large = (jc.fit(jc.Intensity(names), panel) for names in (["dtd", "stock_return"], COVARIATES))
    test = jc.likelihood_ratio(small, large)
    statistic = 2 * (glm(frame).llf - glm(frame, ["dtd", "stock_return"]).llf)
    assert_allclose(
        [test.statistic, test.df, test.p_value], [statistic, 1, stats.chi2.sf(statistic, 1)], rtol=1e-7
    )
    with pytest.raises(jc.InputError, match="lacks 'tbill'"):
        jc.likelihood_ratio(large, small)
    with pytest.raises(jc.InputError, match="different rows"):
        jc.likelihood_ratio(small, jc.fit(jc.Intensity(COVARIATES), panel.between("2001-02")))


def test_the_model_can_be_differentiated(panel, x64):
    model = jc.Intensity(["dtd"]).with_params({"intercept": -1.0, "dtd": -0.3})
    gradient = jax.grad(jc.log_likelihood)(model, panel).params

    def at(params):
        return jc.log_likelihood(model.with_params(dict(zip(model.names, params, strict=True))), panel)

    assert_allclose(gradient, approx_fprime(model.params.to_numpy(), at, centered=True), rtol=1e-6)


def test_kernels_refuse_float32_and_calls_leave_it_on(panel):
    fit = jc.fit(jc.Intensity(COVARIATES), panel)
    assert not jax.config.jax_enable_x64
    with pytest.raises(jc.JaxcreditError, match="jax_enable_x64"):
        fit.model.intensity(fit.model.design(panel))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: jc.Intensity("dtd"), r"write \['dtd'\]"),
        (lambda panel: jc.Intensity(["dtd", "dtd"]), "listed twice"),
        (lambda panel: jc.Intensity(["dtd"], link="softpls"), "Did you mean 'softplus'"),
        (lambda panel: jc.Intensity(["dtd"], ridge=-1), "ridge must be"),
        (lambda panel: jc.Intensity(["dtd"]).with_params({"dtd": 1}), "needs a value for 'intercept'"),
        (lambda panel: jc.fit(jc.Intensity(["dtdd"]), panel), "Did you mean 'dtd'"),
        (lambda panel: jc.fit(jc.Intensity(["dtd"]), panel, cov="firm"), "Unknown cov"),
        (lambda panel: jc.fit(jc.Intensity(["dtd"]), panel.to_frame()), "Panel.from_frame"),
        (
            lambda panel: jc.fit(jc.Intensity(["dtd"]), as_panel(panel.to_frame().assign(dtd=1e308))),
            "'dtd' has values too large",
        ),
    ],
)
def test_bad_arguments(panel, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(panel)
