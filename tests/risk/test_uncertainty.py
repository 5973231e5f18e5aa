import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import jaxcredit as jc
from jaxcredit import risk
from jaxcredit.risk._dynamics_errors import errors_of_lines
from tests.portfolio.differences import central_differences

MEAN, SHORTFALL = risk.ExpectedLoss(), risk.ExpectedShortfall(0.9)
OPTIONS = {"horizon": 0.25, "paths": 64, "seed": 0, "unit": 0.37, "points": 128}


@pytest.fixture(scope="module")
def macro(panel):
    return risk.fit_dynamics(panel, ["industrial_production"])


@pytest.fixture(scope="module")
def outlook(fit, exits, panel, book, macro):
    return risk.forecast(fit, panel, book, exits=exits, dynamics=macro, **OPTIONS)


def test_the_errors_of_a_macro_series_equal_least_squares(frame, macro):
    series = frame.groupby("period")["industrial_production"].first().to_numpy()
    peer = sm.OLS(series[1:], sm.add_constant(series[:-1] - series[:-1].mean())).fit()
    student = peer.df_resid / (peer.df_resid - 2)
    assert_allclose(macro._errors.covariance[:2, :2], student * peer.cov_params(), atol=1e-12)


def test_the_persistence_loses_its_bias():
    random, periods, corrected, plain = np.random.default_rng(0), np.arange(40), [], []
    for shocks in random.normal(size=(1500, 41)):
        series = [shocks[0] / 0.8]
        for shock in shocks[1:]:
            series.append(0.6 * series[-1] + shock)
        before, after = np.array(series[:-1]), np.array(series[1:])
        line = np.polyfit(before, after, 1)
        errors = errors_of_lines(
            [before], [after - np.polyval(line, before)], [np.ones(40)], periods, 0 * periods, line[:1]
        )
        plain.append(line[0])
        corrected.append(line[0] + errors.mean[1])
    assert abs(np.mean(corrected) - 0.6) < 3 * np.std(corrected) / np.sqrt(1500) < 0.6 - np.mean(plain)


@pytest.mark.slow
def test_each_source_equals_differences_of_whole_forecasts(fit, exits, panel, book, macro, outlook):
    def figure(model=fit, exits=exits, dynamics=macro):
        found = risk.forecast(model, panel, book, exits=exits, dynamics=dynamics, **OPTIONS)
        return found.figures([SHORTFALL])["value"].item()

    def with_errors(errors):
        height, slope, log_size = errors
        moved = dataclasses.replace(
            macro,
            _constant=macro._constant + height - slope * macro._errors.centre,
            _persistence=macro._persistence + slope,
            _covariances=macro._covariances * np.exp(2 * log_size),
        )
        return figure(dynamics=moved)

    def error_from(fit, role):
        def at(values):
            return figure(**{role: fit.model.with_params(pd.Series(values, fit.model.names))})

        slopes = central_differences(at, fit.params)
        return np.sqrt(slopes @ fit.covariance @ slopes)

    slopes, table = central_differences(with_errors, np.zeros(3)), outlook.uncertainty(SHORTFALL)
    errors = [error_from(fit, "model"), error_from(exits, "exits")]
    errors += [
        np.sqrt(slopes @ macro._errors.covariance[:3, :3] @ slopes),
        outlook.figures([SHORTFALL]).iloc[0, 1],
    ]
    assert_allclose(table["std_error"], errors, rtol=1e-5)
    assert_allclose(table["share"], np.square(errors) / np.square(errors).sum(), rtol=1e-4)
    assert_allclose(table["bias"], [0, 0, -slopes @ macro._errors.mean[:3], 0], rtol=1e-5)
    value, error, *bounds = outlook.interval(SHORTFALL)
    assert_allclose(error, np.linalg.norm(errors), rtol=1e-5)
    margins = special.ndtri([0.025, 0.975]) * error - table["bias"].sum()
    assert_allclose(bounds, value * np.exp(margins / value))


def test_averaging_over_the_parameters_equals_drawing_them(fit, panel, book, today):
    early = jc.fit(fit.model, panel.between(last="2001-12"))
    found = risk.forecast(early, panel, book, parameter_uncertainty=True, paths=1024, seed=0)
    draws = np.random.default_rng(0).multivariate_normal(early.params, early.covariance, 200_000)
    pds = -np.expm1(-np.exp(draws @ fit.model.design(today).T) / 12)
    brute = np.column_stack([pds.sum(1), 1 - np.prod(1 - pds, axis=1)])
    measures = [risk.ExpectedDefaults(), risk.DefaultsAtLeast(1)]
    values, errors = found.figures(measures).to_numpy().T
    margins = 3.5 * np.hypot(errors, brute.std(0) / np.sqrt(len(brute)))
    assert np.all(np.abs(values - brute.mean(0)) < margins)
    assert np.all(np.abs(values - risk.forecast(early, panel, book).figures(measures)["value"]) > margins)
    with pytest.raises(jc.InputError, match="already averages"):
        found.interval(MEAN)


def test_a_shift_is_a_whole_forecast_on_the_moved_covariates(fit, panel, book):
    moved = dataclasses.replace(
        panel, _covariates=panel.view.covariates.assign(dtd=panel.view.covariates["dtd"] - 2)
    )
    found, again = (risk.forecast(fit, rows, book, horizon=0.25) for rows in (panel, moved))
    assert_allclose(found.shifted({"dtd": -2}).figures(), again.figures(), rtol=1e-10)
    with pytest.raises(jc.InputError, match="Did you mean 'dtd'"):
        found.shifted({"dtdd": 1})


@pytest.mark.slow
def test_a_reverse_stress_is_measured_against_moves_of_its_own_shape(frame, outlook):
    series = frame.groupby("period")["industrial_production"].first().to_numpy()
    held = [series[start + 1 : start + 4].mean() - series[start] for start in range(len(series) - 3)]
    target = 1.2 * outlook.figures([SHORTFALL])["value"].item()
    stress = outlook.reverse_stress(SHORTFALL, target, covariates=["industrial_production"])
    moves = stress.moves["move"]
    assert_allclose(
        [stress.distance, stress.largest_seen], [abs(moves.item()), np.abs(held).max()] / np.std(held, ddof=1)
    )
    assert outlook.shifted(moves).figures([SHORTFALL])["value"].item() == pytest.approx(target, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 5}, "precision is a share"),
        ({"parameter_uncertainty": True}, "needs a seed"),
        ({"parameter_uncertainty": "no", "seed": 0}, "parameter_uncertainty must be True or False"),
    ],
)
def test_bad_options_are_refused_by_name(fit, panel, book, options, message):
    with pytest.raises(jc.InputError, match=message):
        risk.forecast(fit, panel, book, **options)
