import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import jaxcredit as jc
from tests.peers import COVARIATES, as_panel, glm

COMMON, GROUP = jc.Shock(["market_return"], ["dtd"]), jc.Shock(["sector_return"], ["dtd"])
THREE_LAYERS = jc.HierarchicalIntensity(["dtd", "stock_return"], COMMON, GROUP)
TRUTH = pd.Series([-1.5, -0.5, -0.9, 1.0, -6.0, -2.5, -0.4, 0.0, -4.0, -2.0, -0.3], THREE_LAYERS.names)
TWO_LAYERS = jc.HierarchicalIntensity(["dtd", "stock_return"], COMMON)


def enumerate_shocks(frame, params, link):
    """Each period's probability of its outcomes jointly with every pattern of shocks, straight from eq. 22."""

    def predictor(block, rows):
        own = params.filter(like=f"{block}.").rename(lambda name: name.rpartition(".")[2])
        return (
            rows.assign(intercept=1.0)[own.index].to_numpy(float) @ own.to_numpy()
            if len(own)
            else np.full(len(rows), -np.inf)
        )

    def chance(block, rows):
        rate = np.exp(predictor(block, rows)) if link == "exp" else np.logaddexp(0, predictor(block, rows))
        return 1 - np.exp(-rate / 12)

    for _, rows in frame.groupby("period"):
        codes, _ = pd.factorize(rows["sector"], sort=True)
        arrivals = np.append(
            chance("common.arrival", rows)[0], pd.Series(chance("group.arrival", rows)).groupby(codes).first()
        )
        common, group = (special.expit(predictor(f"{layer}.impact", rows)) for layer in ("common", "group"))
        own, patterns = (
            chance("individual", rows),
            np.array(list(itertools.product([0, 1], repeat=len(arrivals)))),
        )
        survival = (1 - own) * (1 - patterns[:, :1] * common) * (1 - patterns[:, 1 + codes] * group)
        outcomes = np.where(rows["event"] == 1, 1 - survival, survival).prod(1)
        yield patterns, np.where(patterns, arrivals, 1 - arrivals).prod(1) * outcomes


@pytest.fixture(scope="module")
def small():
    """Late entry, other exits and empty groups, in a panel small enough to enumerate."""
    model = THREE_LAYERS.with_params(TRUTH + np.array([2, 0, 0, 4, 0, 2, 0, 3, 0, 2, 0]))
    return jc.simulate_panel(model, obligors=40, periods=8, seed=0)


@pytest.fixture(scope="module")
def shocked():
    return jc.simulate_panel(THREE_LAYERS.with_params(TRUTH), obligors=900, periods=200, seed=0)


@pytest.fixture(scope="module")
def three_layer_fit(shocked):
    return jc.fit(THREE_LAYERS, shocked)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "layers"),
    [("exp", (["dtd"], COMMON, GROUP)), ("softplus", (["dtd"], COMMON, GROUP)), ("exp", (None, COMMON, GROUP)),
     ("softplus", (["dtd"], None, GROUP)), ("softplus", (["dtd"], COMMON, None)), ("exp", (None, COMMON, None))],
)  # fmt: skip
def test_likelihood_equals_enumeration(small, link, layers):
    model = jc.HierarchicalIntensity(*layers, link=link)
    params = TRUTH[model.names]
    expected = sum(np.log(joint.sum()) for _, joint in enumerate_shocks(small.to_frame(), params, link))
    assert small.n_defaults > 5
    assert jc.log_likelihood(model.with_params(params), small) == pytest.approx(expected, abs=1e-10)


def test_gradient_equals_finite_differences(small, x64):
    gradient = jax.grad(jc.log_likelihood)(THREE_LAYERS.with_params(TRUTH), small).params
    differences = approx_fprime(
        TRUTH.to_numpy(),
        lambda at: jc.log_likelihood(THREE_LAYERS.with_params(pd.Series(at, TRUTH.index)), small),
        centered=True,
    )
    assert_allclose(gradient, differences, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("level", [-50, 50])
def test_extreme_predictors_stay_finite(small, x64, level):
    model = jc.HierarchicalIntensity(["dtd"], COMMON, GROUP, link="exp")
    model = model.with_params({name: level if name.endswith("intercept") else 0.0 for name in model.names})
    value, gradient = jax.value_and_grad(jc.log_likelihood)(model, small)
    assert np.isfinite([value, *gradient.params]).all()


@pytest.mark.slow
def test_all_three_layers_are_recovered(three_layer_fit):
    error = three_layer_fit.params - TRUTH
    assert three_layer_fit.status == "converged"
    assert stats.chi2.sf(error @ np.linalg.solve(three_layer_fit.covariance, error), len(error)) > 0.001
    assert (three_layer_fit.table()["z"].filter(regex="impact|individual") < -3).all()


@pytest.mark.slow
def test_the_tiled_fit_is_an_optimum_of_the_plain_likelihood(three_layer_fit, shocked, x64):
    model = three_layer_fit.model
    assert three_layer_fit.log_likelihood == pytest.approx(jc.log_likelihood(model, shocked), abs=1e-8)

    def gradient(at):
        return jax.grad(jc.log_likelihood)(
            model.with_params(pd.Series(at, model.names)), shocked
        ).params.to_numpy()

    assert_allclose(gradient(model.params.to_numpy()), 0, atol=1e-6)
    hessian = approx_fprime(model.params.to_numpy(), gradient, centered=True)
    assert_allclose(three_layer_fit.std_errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)


@pytest.mark.slow
def test_posteriors_and_predictions_equal_enumeration(three_layer_fit, shocked):
    late = shocked.between("1996-01")
    enumerated = list(enumerate_shocks(late.to_frame(), three_layer_fit.params, "softplus"))
    posterior = three_layer_fit.shock_probabilities(late)
    assert list(posterior.columns[:2]) == ["common", "group[consumer]"]
    assert_allclose(posterior, [joint @ patterns / joint.sum() for patterns, joint in enumerated], atol=1e-10)
    alone = late.to_frame()[:1].assign(event=1)
    ((_, joint),) = enumerate_shocks(alone, three_layer_fit.params, "softplus")
    assert three_layer_fit.predict(late)["pd"][0] == pytest.approx(joint.sum(), rel=1e-10)


def test_without_shock_layers_it_is_the_standard_model(panel, frame):
    fit, peer = jc.fit(jc.HierarchicalIntensity(COVARIATES, link="exp"), panel), glm(frame)
    assert_allclose([*fit.params, fit.log_likelihood], [*peer.params, peer.llf], atol=1e-8)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-5)


def test_no_shock_in_the_data_is_a_status_and_the_rest_stands(panel, frame):
    covariates = ["dtd", "stock_return", "rating", "industrial_production"]
    fit = jc.fit(jc.HierarchicalIntensity(covariates, COMMON, link="exp"), panel)
    assert (fit.status, fit.converged) == ("no_shock", True)
    assert fit.params.filter(like="common").isna().all()
    peer = glm(frame, covariates)
    assert_allclose(fit.params.dropna(), peer.params, atol=1e-8)
    assert_allclose(fit.predict(panel)["pd"], peer.fittedvalues, rtol=1e-7)


def test_a_constant_column_stops_a_fit_but_does_not_hide_a_windows_verdict(panel):
    covariates = ["dtd", "stock_return", "rating", "late"]
    model = jc.HierarchicalIntensity(covariates, COMMON, link="exp", min_gain=5)
    never = panel.derive(late=jc.data.Step("2010-01"))
    with pytest.raises(jc.EstimationError, match=r"individual\.late"):
        jc.fit(model, never)
    with pytest.warns(jc.EstimationWarning, match="no shock"):
        rolling = jc.fit_rolling(model, never, window=36)
    assert list(rolling.status) == ["no_shock"]
    assert list(rolling.params.iloc[0].notna()) == [True] * 4 + [False] * 5


def test_a_shock_in_every_period_is_a_status_and_the_rest_stands():
    model = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["log_size"]))
    truth = pd.Series([0.5, -1.0, 1e4, -11.0, 0.8], model.names)
    fit = jc.fit(model, jc.simulate_panel(model.with_params(truth), obligors=900, periods=60, seed=0))
    assert (fit.status, fit.converged) == ("constant_shock", True)
    assert list(fit.params.isna()) == [False, False, True, False, False]
    assert ((fit.params - truth).abs() < 4 * fit.std_errors).sum() == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_windows_equal_separate_fits_and_ignore_later_data():
    truth = TWO_LAYERS.with_params(TRUTH[TWO_LAYERS.names] + np.array([0, 0, 0, 2, 0, 0, 0]))
    panel = jc.simulate_panel(truth, obligors=600, periods=96, seed=0)
    rolling = jc.fit_rolling(TWO_LAYERS, panel, window=60, step=12)
    last = jc.fit(TWO_LAYERS, panel.between(1983))
    assert_allclose(rolling.params.iloc[-1], last.params, atol=1e-6)
    assert_allclose(rolling.std_errors.iloc[-1], last.std_errors, rtol=1e-4)
    frame = panel.to_frame()
    frame.loc[frame["period"] >= "1986-01", ["dtd", "market_return"]] *= -3
    other = jc.fit_rolling(TWO_LAYERS, as_panel(frame), window=60, step=12)
    assert_allclose(other.params[:2], rolling.params[:2], rtol=1e-10)
    assert not np.allclose(other.params[2:], rolling.params[2:])


@pytest.mark.slow
def test_errors_clustered_by_period_use_each_periods_score():
    model = jc.HierarchicalIntensity([], jc.Shock())
    panel = jc.simulate_panel(
        model.with_params(pd.Series([-3.0, 3.0, -3.0], model.names)), obligors=150, periods=40, seed=0
    )
    plain, clustered = (jc.fit(model, panel, cov=cov) for cov in ("hessian", "period"))
    frame = panel.to_frame().assign(sector="all")

    def by_period(at):
        return np.log(
            [joint.sum() for _, joint in enumerate_shocks(frame, pd.Series(at, model.names), "softplus")]
        )

    scores, bread = (
        approx_fprime(plain.params.to_numpy(), by_period, centered=True),
        plain.covariance.to_numpy(),
    )
    assert_allclose(clustered.covariance, 40 / 39 * bread @ scores.T @ scores @ bread, rtol=1e-4)


def test_a_covariate_that_splits_shocks_from_calm_is_unbounded(frame):
    crash = frame["period"].isin(pd.PeriodIndex(["2002-03", "2003-07"], freq="M"))
    frame.loc[crash & (frame.index % 9 == 0), "event"] = 1
    panel = jc.Panel.from_frame(frame.assign(alarm=crash * 1.0), after_default="keep_first")
    fit = jc.fit(jc.HierarchicalIntensity(["dtd", "stock_return"], jc.Shock(["alarm"], ["dtd"])), panel)
    assert (fit.status, fit.converged) == ("unbounded_shock", True)
    assert "common.arrival.alarm" in fit.message
    assert fit.std_errors.filter(regex="individual|impact").notna().all()


@pytest.mark.parametrize(
    ("common", "group", "grouped", "message"),
    [
        (None, GROUP, False, "group layer, but the panel has no group column"),
        (
            jc.Shock(["sector_return"]),
            None,
            True,
            "arrival covariate 'sector_return' varies within its period",
        ),
        (None, jc.Shock(["dtd"]), True, "arrival covariate 'dtd' varies within its group and period"),
    ],
)
def test_refusals(frame, common, group, grouped, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(
            jc.HierarchicalIntensity(["dtd"], common, group),
            as_panel(frame, group="sector" if grouped else None),
        )


@pytest.mark.optimised
def test_the_bootstrap_holds_its_size_and_finds_real_shocks():
    model = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), min_gain=0, starts=3)
    null = jc.Intensity(["dtd"], "softplus").with_params({"intercept": -0.5, "dtd": -0.5})
    population = jc.simulate_panel(null.with_params({"intercept": -50}), obligors=160, periods=40, seed=0)
    panels = [jc.simulate_events(null, population, seed=seed) for seed in range(100)]
    ratios = np.array(
        [2 * (jc.fit(model, each).log_likelihood - jc.fit(null, each).log_likelihood) for each in panels]
    )
    test = jc.bootstrap_likelihood_ratio(model, panels[0], replications=199, seed=0)
    assert test.statistic == pytest.approx(ratios[0], abs=1e-5)
    assert (ratios > test.critical_value(0.05)).sum() <= stats.binom.ppf(0.999, 100, 0.05)
    assert stats.ks_2samp(ratios.round(3), test.simulated.round(3)).pvalue > 0.001
    shocks = model.with_params(pd.Series([-1.0, -0.5, 1.0, -1.0, -0.3], model.names))
    assert (
        jc.bootstrap_likelihood_ratio(
            model, jc.simulate_events(shocks, population, seed=0), replications=19, seed=0
        ).p_value
        == 0.05
    )
