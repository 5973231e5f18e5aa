import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from jaxcredit import risk
from jaxcredit.portfolio import FactorIntensity
from tests.portfolio.enumeration import outcomes, shock_states


def by_obligor(forecast, column="pd"):
    return forecast.term_structure[column].to_numpy().reshape(len(forecast.exposures), -1)


def layers_of(model, today):
    with jax.enable_x64():
        codes = pd.factorize(today.to_frame()["sector"], sort=True)[0]
        return jax.device_get(model.layers(model.design(today), 1 / 12, codes))


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["discrete", "continuous"])
def test_constant_covariates_give_the_closed_form(fit, exits, panel, book, today, timing):
    model = jc.Intensity(fit.model.covariates, timing=timing).with_params(fit.params)
    found = risk.forecast(model, panel, book, horizon=2, exits=exits)
    rate, leaving = (part.predict(today)[["intensity"]].to_numpy() for part in (fit, exits))
    ended = -np.expm1(-(rate + leaving) * np.arange(1, 25)[None] / 12)
    share = rate / (rate + leaving) if timing == "continuous" else -np.expm1(-rate / 12) / ended[:, :1]
    assert_allclose(by_obligor(found), share * ended, rtol=1e-12)
    assert str(found.term_structure["period"].iloc[23]) == "2005-12"
    defaults, probability = outcomes((share * ended)[:, -1])
    assert_allclose(found.counts["probability"], np.bincount(defaults.sum(1), probability), rtol=1e-11)
    assert found.paths == 0
    assert not found.figures()["simulation_error"].any()


@pytest.mark.slow
def test_one_period_of_shocks_is_exact(shocks, panel, book, today):
    losses = np.array([1, 2, 3, 5, 8, 2, 1]) / 10
    found = risk.forecast(shocks, panel, book.assign(exposure=losses * 2, lgd=0.5).iloc[::-1])
    defaults, probability = outcomes(*layers_of(shocks, today))
    assert (found.unit, found.rounding_error) == (0.1, 0)
    pmf = np.bincount(np.round(defaults @ losses * 10).astype(int), probability, len(found.losses))
    assert_allclose(found.losses["probability"], pmf, rtol=1e-11)
    names, mean = book["obligor"], probability @ defaults
    measures = [
        risk.DefaultsAtLeast(2, names[:3]),
        risk.DefaultsExactly(1, names[:3]),
        risk.DefaultCorrelation(names[0], names[4]),
        risk.ExpectedDefaults([names[2]]),
    ]
    covariance, basket = np.cov(defaults.T, aweights=probability, ddof=0), defaults[:, :3].sum(1)
    correlation = covariance[0, 4] / np.sqrt(covariance[0, 0] * covariance[4, 4])
    expected = [probability[basket >= 2].sum(), probability[basket == 1].sum(), correlation, mean[2]]
    assert_allclose(found.figures(measures)["value"], expected, rtol=1e-10)
    totals = found.figures([risk.ExpectedLoss(), risk.ExpectedShortfall(0.95)])["value"]
    for by in ("obligor", "group"):
        assert_allclose(found.contributions(0.95, by)[["expected_loss", "expected_shortfall"]].sum(), totals)


@pytest.mark.slow
def test_shocks_over_several_periods_agree_with_the_closed_form(shocks, panel, book, today):
    found = risk.forecast(shocks, panel, book, horizon=0.25, paths=4000, seed=0)
    states = list(shock_states(*layers_of(shocks, today)))
    survival = sum(weight * (1 - pds) for weight, pds in states)
    assert_allclose(by_obligor(found), 1 - survival[:, None] ** np.arange(1, 4), rtol=1e-12)
    nobody = sum(weight * np.prod(1 - pds) for weight, pds in states)
    spread = np.sqrt(sum(weight * np.prod(1 - pds) ** 2 for weight, pds in states) ** 3 - nobody**6)
    value, error = found.figures([risk.DefaultsAtLeast(1)]).iloc[0]
    assert abs(value - (1 - nobody**3)) < 3 * error
    assert error < spread / np.sqrt(4000), "plain simulation would do better"
    assert_allclose(found.counts.loc[1, ["at_least", "simulation_error"]], [value, error], rtol=1e-9)


def test_dynamics_equal_least_squares_and_find_each_level(panel, frame, dynamics):
    macro = frame.groupby("period")["industrial_production"].first().to_numpy()
    peer = sm.tsa.AutoReg(macro, 1).fit()
    params = dynamics.params
    assert_allclose(params.loc["industrial_production"].iloc[[0, 1, 3]], [*peer.params, peer.sigma2**0.5])
    pooled = sm.OLS(
        frame["dtd"], sm.add_constant(frame.groupby("obligor")["dtd"].shift()), missing="drop"
    ).fit()
    assert_allclose(params.loc["dtd", ["constant", "persistence"]], pooled.params)
    spreads = params[["common_std", "group_std", "own_std"]]
    assert (spreads.loc["dtd"] ** 2).sum() == pytest.approx(pooled.scale, rel=0.01)
    assert (spreads.loc[["tbill", "sector_return", "dtd"]] > 0).sum(axis=1).tolist() == [1, 2, 3]
    # The simulator gives sector returns a shock of this size within each sector.
    assert spreads.loc["sector_return", "group_std"] == pytest.approx(
        0.1 * np.sqrt(1 - np.exp(-1 / 6)), rel=0.15
    )


@pytest.mark.slow
def test_simulated_covariates_have_the_fitted_distribution(fit, panel, book, today, dynamics):
    """Hazards this small add up, and each is lognormal."""
    model = fit.model.with_params({"intercept": -15.0})
    found = risk.forecast(model, panel, book, horizon=0.25, dynamics=dynamics, paths=4000, seed=1)
    slopes, state, variance, total = model.params.to_numpy()[1:], model.design(today)[:, 1:], 0, 0
    constant, persistence = dynamics.params.iloc[:3, :2].to_numpy().T
    for _ in range(3):
        state = constant + persistence * state
        variance = variance * np.outer(persistence, persistence) + dynamics._covariances.sum(0)[:3, :3]
        total += np.exp(-15 + state @ slopes + slopes @ variance @ slopes / 2) / 12
    assert np.all(
        np.abs(by_obligor(found)[:, -1] - total) < 3.5 * by_obligor(found, "simulation_error")[:, -1]
    )
    assert np.all(by_obligor(found, "simulation_error")[:, -1] < 0.01 * total)


def test_a_scenario_sets_values_and_they_then_stay(fit, panel, book, today):
    first = book["obligor"][0]
    scenario = pd.DataFrame({"period": ["2004-02", "2009-01"], "obligor": first, "dtd": [-1.0, 9.0]})
    found = risk.forecast(fit, panel, book, horizon=0.25, scenario=scenario)
    hazard = fit.predict(today)[["intensity"]].to_numpy().repeat(3, 1) / 12
    hazard[0, 1:] *= np.exp(fit.params["dtd"] * (-1 - today.to_frame()["dtd"][0]))
    assert_allclose(by_obligor(found), -np.expm1(-hazard.cumsum(1)), rtol=1e-12)


@pytest.mark.slow
def test_a_macro_scenario_moves_firms_through_their_common_shock(panel, book, today, dynamics):
    model = jc.Intensity(["dtd"]).with_params({"intercept": -15.0, "dtd": -0.5})
    scenario = pd.DataFrame({"period": ["2004-01"], "market_return": [-0.6]})
    found = risk.forecast(model, panel, book, dynamics=dynamics, scenario=scenario, paths=4000, seed=2)
    names, covariance = ["dtd", "market_return"], dynamics._covariances.sum(0)[np.ix_([0, 3], [0, 3])]
    mean = (
        dynamics.params["constant"][names] + dynamics.params["persistence"][names] * today.to_frame()[names]
    )
    gain = covariance[0, 1] / covariance[1, 1]
    dtd = mean["dtd"] + gain * (-0.6 - mean["market_return"])
    expected = np.exp(-15 - dtd / 2 + (covariance[0, 0] - gain * covariance[0, 1]) / 8) / 12
    assert np.all(dtd < mean["dtd"] - 0.5)
    assert np.all(
        np.abs(by_obligor(found)[:, 0] - expected) < 3.5 * by_obligor(found, "simulation_error")[:, 0]
    )


def test_regimes_are_mixed_by_name():
    book = pd.DataFrame({"obligor": range(10), "exposure": 1.0, "lgd": 1.0})
    regimes = {
        "high": FactorIntensity(0.0481, 0.002191, 0.17),
        "low": FactorIntensity(0.0238, 0.004243, 0.02),
    }
    found = risk.factor_forecast(regimes, book, pd.Series({"low": 0.75, "high": 0.25, "level": 9.0}))
    exhibit_13 = 0.25 * np.array([0.618184, 0.304590, 0.067539]) + 0.75 * np.array(
        [0.788274, 0.189786, 0.020562]
    )
    assert_allclose(found.counts["probability"][:3], exhibit_13, atol=1.5e-6)
    assert_allclose(found.losses["probability"].iloc[:3], exhibit_13, atol=1.5e-6)


def test_a_large_factor_portfolio_gets_enough_nodes():
    book = pd.DataFrame({"obligor": range(2000), "exposure": 1.0, "lgd": 1.0})
    found = risk.factor_forecast(FactorIntensity(0.1, 0.1, 1.0), book)
    factor = np.linspace(-8, 8, 20_001)
    exact = stats.binom.pmf(300, 2000, -np.expm1(-np.maximum(0.1 + 0.1 * factor, 0))) @ stats.norm.pdf(factor)
    assert found.counts["probability"][300] == pytest.approx(exact * 16 / 20_000, rel=1e-6)


def test_loans_add_up_and_obligors_without_any_are_listed(fit, panel, book, tmp_path):
    pd.concat([book, book.iloc[:1].assign(exposure=6.2, lgd=0.1)]).to_csv(tmp_path / "loans.csv", index=False)
    found = risk.forecast(fit, panel, tmp_path / "loans.csv")
    assert_allclose(found.exposures.iloc[0][["exposure", "lgd"]].astype(float), [9.3, 0.3])
    assert set(found.without_exposure) == set(fit.forecast(panel)["obligor"]) - set(book["obligor"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"obligor": "nobody"}, "'nobody' is not an obligor of the panel"),
        ({"obligor": None}, "does not name an obligor"),
        ({"exposure": -5.0}, r"'-5.0' for the obligor 'F\d+' is not an exposure of 0 or more"),
        ({"exposure": np.nan}, "an empty cell for the obligor"),
        ({"lgd": 45.0}, r"'45.0' for the obligor 'F\d+' is not a loss rate between 0 and 1"),
    ],
)
def test_a_bad_exposure_is_refused_by_name(fit, panel, book, change, message):
    book = book.copy()
    book.loc[2, list(change)] = list(change.values())
    with pytest.raises(jc.InputError, match=message):
        risk.forecast(fit, panel, book)


def test_other_bad_input_is_refused_by_name(fit, exits, panel, frame, book, dynamics):
    def refused(message, model=fit, exposures=book, **options):
        with pytest.raises(jc.InputError, match=message):
            risk.forecast(model, panel, exposures, **options).figures()

    gone = frame.loc[frame["event"] == 1, "obligor"].iloc[0]
    refused(f"'{gone}' is not at risk after 2003-12", exposures=book.iloc[:1].assign(obligor=gone))
    refused("No obligor has both", exposures=book.assign(lgd=0.0))
    refused("lattice is too short for the quantile at 0.99", unit=0.01, points=64)
    refused("needs a seed", dynamics=dynamics)
    refused("JAXCREDIT_MAX_SIMULATIONS", dynamics=dynamics, seed=0, paths=10**9)
    refused("JAXCREDIT_MAX_LATTICE", points=10**9)
    refused("whole number of months", horizon=0.1)
    refused("at most 100", horizon=360)
    refused('model must have event="default"', model=exits)
    refused('exits must have event="exit"', exits=fit)
    refused("Did you mean 'tbill'", scenario=pd.DataFrame({"period": ["2004-01"], "tbil": [1.0]}))
    refused(
        "no value for the forecast periods", scenario=pd.DataFrame({"period": ["2003-01"], "tbill": [1.0]})
    )
    with pytest.raises(jc.InputError, match="'sector' is text"):
        risk.fit_dynamics(panel, ["sector"])
    with pytest.raises(jc.InputError, match="consecutive periods"):
        risk.fit_dynamics(panel.between("2003-11"), ["dtd"])


def test_a_book_of_one_follows_a_scenario(fit, panel, book):
    scenario = pd.DataFrame({"period": ["2004-02"], "tbill": [9.0]})
    alone, among = (
        risk.forecast(fit, panel, rows, horizon=0.25, scenario=scenario) for rows in (book[:1], book)
    )
    assert_allclose(by_obligor(alone), by_obligor(among)[:1], rtol=1e-12)
