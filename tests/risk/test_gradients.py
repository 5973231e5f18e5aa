import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcredit as jc
from jaxcredit import risk
from jaxcredit._core._precision import in_float64
from jaxcredit.portfolio import FactorIntensity
from tests.portfolio.differences import central_differences

pytestmark = pytest.mark.slow

LATTICE = {"unit": 0.37, "points": 128}
SHORTFALL = risk.ExpectedShortfall(0.9)


def measures_of(book):
    names = book["obligor"]
    tails = [risk.DefaultsAtLeast(2, names[:4]), risk.LossAtLeast(6.0), SHORTFALL]
    return [risk.ExpectedDefaults(), risk.DefaultCorrelation(names[0], names[1]), *tails]


def moved(panel, **changes):
    covariates = panel.view.covariates.assign(
        **{name: move(panel.view.covariates[name]) for name, move in changes.items()}
    )
    return dataclasses.replace(panel, _covariates=covariates)


def test_sensitivities_equal_differences_of_whole_forecasts(shocks, panel, book):
    measures = measures_of(book)

    def figures(model=shocks, panel=panel, book=book):
        return risk.forecast(model, panel, book, **LATTICE).figures(measures)["value"].to_numpy()

    found = risk.forecast(shocks, panel, book, **LATTICE)
    tables = [found.sensitivities(measure) for measure in measures]
    slopes, elasticities = (
        pd.concat([table[part] for table in tables], axis=1) for part in ("derivative", "elasticity")
    )
    by_kind = {
        "parameter": (lambda x: figures(shocks.with_params(pd.Series(x, shocks.names))), shocks.params),
        "exposure": (lambda x: figures(book=book.assign(exposure=x)), book["exposure"]),
        "covariate": (
            lambda x: figures(
                panel=moved(panel, dtd=lambda v: v + x[0], industrial_production=lambda v: v + x[1])
            ),
            [0.0, 0.0],
        ),
    }
    for kind, (function, at) in by_kind.items():
        assert_allclose(slopes.loc[kind], central_differences(function, at, 1e-5), rtol=1e-5, atol=1e-9)
    stretched = central_differences(
        lambda x: np.log(figures(panel=moved(panel, dtd=lambda v: v * x))), 1.0, 1e-5
    )
    assert_allclose(elasticities.loc["covariate", "dtd"], stretched, rtol=1e-5)


@in_float64
def test_gradients_through_simulated_paths_equal_differences(shocks, exits, panel, book, dynamics):
    options = {"horizon": 0.25, "exits": exits, "dynamics": dynamics, "paths": 64, "seed": 0}
    found = risk.forecast(shocks, panel, book, **options, **LATTICE)
    valuation, levers = found._valuation, found._valuation.sample.levers
    plan = valuation.estimate(SHORTFALL).plan

    def figure(**changes):
        return valuation.at(levers._replace(**changes), levers).on_plan(SHORTFALL, plan).value

    slopes = found.sensitivities(SHORTFALL)["derivative"]
    differences = central_differences(lambda x: figure(coefficients=x), levers.coefficients)
    assert_allclose(slopes["parameter"], differences, rtol=1e-5)
    assert_allclose(
        slopes["covariate"], central_differences(lambda x: figure(shift=x), levers.shift)[1:4], rtol=1e-5
    )
    assert slopes["parameter"].index[-1] == "exit.log_size"


def test_reweighting_drawn_shocks_gives_the_slope_in_their_arrival(shocks, panel, book):
    def nobody(intercept):
        model = shocks.with_params({"common.arrival.intercept": float(intercept)})
        return risk.forecast(model, panel, book, **LATTICE).counts["probability"][0] ** 3

    found = risk.forecast(shocks, panel, book, horizon=0.25, paths=4000, seed=0)
    slope = found.sensitivities(risk.DefaultsAtLeast(1)).loc[
        ("parameter", "common.arrival.intercept"), "derivative"
    ]
    assert slope == pytest.approx(-central_differences(nobody, 1.0), rel=0.05)


def test_the_factor_model_has_sensitivities_too(book):
    def forecast(x):
        regimes = {"low": FactorIntensity(0.03, 0.003, 0.2), "high": FactorIntensity(*x)}
        return risk.factor_forecast(regimes, book, {"low": 0.6, "high": 0.4}, **LATTICE)

    at = [0.2, 0.03, 0.6]
    slopes = forecast(at).sensitivities(SHORTFALL).loc["parameter", "derivative"]
    differences = central_differences(lambda x: forecast(x).figures([SHORTFALL])["value"].item(), at)
    assert_allclose(slopes[["high.mean", "high.volatility", "high.loading"]], differences, rtol=1e-5)


@pytest.fixture(scope="module")
def outlook(fit, panel, book):
    return risk.forecast(fit, panel, book, **LATTICE)


def refit(fit, panel, weights):
    frame = panel.to_frame()
    family = sm.families.Binomial(sm.families.links.CLogLog())
    offset = np.full(len(frame), -np.log(12))
    peer = sm.GLM((frame["event"] == 1) * 1.0, fit.model.design(panel), family, offset, var_weights=weights)
    return peer.fit(fit.params.to_numpy(), method="newton", tol=1e-13).params.to_numpy()


@pytest.mark.parametrize("by", ["period", "obligor"])
def test_influence_predicts_reweighting_and_refitting(fit, panel, frame, book, outlook, by):
    on_figure = outlook.influence(SHORTFALL, by)
    label = on_figure.abs().idxmax()

    def refitted(weight):
        params = refit(fit, panel, np.where(frame[by] == label, weight, 1.0))
        model = fit.model.with_params(pd.Series(params, fit.model.names))
        return np.append(params, risk.forecast(model, panel, book, **LATTICE).figures([SHORTFALL])["value"])

    predicted = np.append(risk.influence(fit, panel, by).loc[label], on_figure[label])
    assert_allclose(predicted, central_differences(refitted, 1.0, 1e-3), rtol=1e-5)
    assert refitted(1e-9)[-1] - refitted(1.0)[-1] == pytest.approx(-on_figure[label], rel=0.3)


def test_influence_allows_for_ridge_and_for_shocks(shocks):
    """Doubling every period's weight is the same as halving the penalty."""
    panel = jc.simulate_panel(shocks, obligors=200, periods=60, seed=0)

    def fitted(ridge):
        return jc.fit(
            jc.HierarchicalIntensity(["dtd"], jc.Shock(["industrial_production"], ["dtd"]), ridge=ridge),
            panel,
        )

    differences = central_differences(lambda weight: fitted(20 / weight).params.to_numpy(), 1.0, 1e-3)
    fit = fitted(20.0)
    influence = risk.influence(fit, panel)
    assert_allclose(influence.sum(), differences, rtol=1e-4)
    period = influence.abs().sum(axis=1).idxmax()

    def of_period(at):
        return jc.log_likelihood(
            fit.model.with_params(pd.Series(at, fit.model.names)), panel.between(period, period)
        )

    assert_allclose(
        influence.loc[period], fit.covariance @ central_differences(of_period, fit.params), rtol=1e-5
    )


def test_intervals_follow_the_delta_method(fit, panel, book, today, outlook):
    design = fit.model.design(today)
    hazard = np.exp(design @ fit.params) / 12
    gradient = hazard * np.exp(-hazard) @ design
    value, error = -np.expm1(-hazard).sum(), np.sqrt(gradient @ fit.covariance @ gradient)
    bounds = value * np.exp(np.array([-1.959964, 1.959964]) * error / value)
    assert_allclose(outlook.interval(risk.ExpectedDefaults()), [value, error, *bounds], rtol=1e-6)

    def own(model):
        return model.probability(design, 1 / 12).sum()

    assert_allclose(risk.interval(own, fit).iloc[0, :3], [value, error, value - 1.959964 * error], rtol=1e-6)
    assert_allclose(risk.sensitivities(own, fit)["derivative"], gradient)
    assert_allclose(
        risk.influence(fit, panel, of=own), outlook.influence(risk.ExpectedDefaults()), atol=1e-12
    )


def test_the_interval_of_value_at_risk_agrees_with_drawing_parameters(fit, panel):
    losses = pd.DataFrame({"obligor": fit.forecast(panel)["obligor"], "lgd": 1.0})
    losses["exposure"] = np.random.default_rng(0).uniform(0.5, 1.5, len(losses))
    measure, lattice = risk.ValueAtRisk(0.95), {"unit": 0.05, "points": 512}
    found = risk.forecast(fit, panel, losses, **lattice).interval(measure, 0.8)
    draws = np.random.default_rng(1).multivariate_normal(fit.params, fit.covariance, 1000)
    pds = -np.expm1(-np.exp(draws @ fit.model.design(panel.view.next_period()).T) / 12)
    with jax.enable_x64():
        drawn = jc.portfolio.loss_distribution(pds, losses["exposure"], **lattice).value_at_risk(0.95)
    assert_allclose(found[["lower", "upper"]], np.quantile(np.asarray(drawn), [0.1, 0.9]), atol=0.15)
    assert found["upper"] - found["lower"] > 0.6


def test_reverse_stress_finds_the_constrained_optimum(fit, panel, frame, book, outlook):
    names = ["industrial_production", "tbill"]
    covariance = frame.groupby("period")[names].first().diff().cov().to_numpy()
    target = 1.3 * outlook.figures([SHORTFALL])["value"].item()

    def miss(move):
        stressed = moved(panel, industrial_production=lambda v: v + move[0], tbill=lambda v: v + move[1])
        return risk.forecast(fit, stressed, book, **LATTICE).figures([SHORTFALL])["value"].item() - target

    peer = optimize.minimize(
        lambda move: move @ np.linalg.solve(covariance, move),
        [0, 0],
        constraints={"type": "eq", "fun": miss},
        tol=1e-10,
    )
    stress = outlook.reverse_stress(SHORTFALL, target)
    assert abs(miss(stress.moves["move"].to_numpy())) < 1e-6 * target
    assert_allclose(stress.moves["move"], peer.x, rtol=1e-3)
    assert stress.distance == pytest.approx(np.sqrt(peer.fun), rel=1e-4)


def test_what_cannot_be_done_says_why(fit, shocks, panel, book, outlook):
    with pytest.raises(jc.InputError, match=r"steps of the lattice.*ExpectedShortfall\(0.95\)"):
        outlook.sensitivities(risk.ValueAtRisk(0.95))
    with pytest.raises(jc.EstimationError, match=r"No move in .* was found"):
        outlook.reverse_stress(risk.ExpectedDefaults(), 8.0)
    with pytest.raises(jc.InputError, match="'dtd' is not a macro covariate"):
        outlook.reverse_stress(SHORTFALL, 9.0, covariates=["dtd"])
    with pytest.raises(jc.InputError, match="not from given parameters"):
        risk.forecast(shocks, panel, book).interval(SHORTFALL)
    with pytest.raises(jc.InputError, match="very panel"):
        risk.influence(fit, panel.between("2002-01"))
    with pytest.raises(jc.InputError, match="'nobody' is not in the portfolio"):
        outlook.figures([risk.DefaultsAtLeast(1, ["nobody"])])
