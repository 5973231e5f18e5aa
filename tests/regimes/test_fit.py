import warnings

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxcredit as jc
from experiments.regime_peers import markov_regression, their_params
from jaxcredit.data._reading._files import read_table
from jaxcredit.regimes import SwitchingAR
from jaxcredit.regimes._paths import draw_levels
from jaxcredit.regimes._published import ECONOMY

pytestmark = pytest.mark.optimised

MONTHS = pd.period_range("1987-01", "2000-10", freq="M", name="period")
RATE = pd.Series(5 + 2 * np.sin(np.arange(166) / 7), MONTHS, name="rate")


@pytest.fixture(scope="module")
def simulated():
    return jc.regimes.simulate(ECONOMY, MONTHS, paths=200, seed=0)


@pytest.fixture(scope="module")
def series(simulated):
    return simulated.values[0]


@pytest.fixture(scope="module")
def fit(series):
    return jc.regimes.fit(series)


@pytest.fixture(scope="module")
def driven(series):
    return jc.regimes.fit(series, covariates=RATE)


def require_statsmodels_optimum(fit, series, covariates=None):
    """By finite differences of statsmodels' likelihood: a zero gradient, and the same standard errors."""
    regimes, free = len(fit.regimes), fit.std_errors.notna().to_numpy()
    peer, errors = markov_regression(series, regimes, covariates), fit.std_errors.to_numpy()[free]

    def log_likelihood(steps):
        params = fit.params.to_numpy().copy()
        params[free] += steps * errors
        own, chain = (
            params[: 3 * regimes].reshape(-1, 3),
            params[3 * regimes :].reshape(regimes, regimes - 1, -1),
        )
        return peer.loglike(their_params(SwitchingAR(*own.T, chain[..., 0], chain[..., 1:])))

    here = np.zeros(free.sum())
    assert_allclose(fit.log_likelihood, log_likelihood(here), rtol=0, atol=1e-8)
    assert_allclose(approx_fprime(here, log_likelihood, 1e-4, centered=True), 0, atol=1e-5)
    correlation = fit.covariance.to_numpy()[np.ix_(free, free)] / np.outer(errors, errors)
    assert_allclose(np.linalg.inv(-approx_hess(here, log_likelihood, 1e-3)), correlation, atol=1e-3)
    smoothed = peer.smooth(their_params(fit.model), cov_type="none").smoothed_marginal_probabilities
    assert_allclose(fit.smoothed[1:], smoothed, rtol=0, atol=1e-8)


def test_the_fit_is_an_optimum_of_statsmodels_likelihood(fit, driven, series):
    require_statsmodels_optimum(fit, series)
    require_statsmodels_optimum(driven, series, RATE)
    assert list(driven.params.index[-4:]) == ["low.a", "low.b.rate", "high.a", "high.b.rate"]
    one_regime = sm.OLS(series[1:].to_numpy(), sm.add_constant(series[:-1].to_numpy())).fit()
    assert_allclose(fit.rivals["constant volatility"], one_regime.bic + np.log(165))


def test_three_regimes_with_moves_that_never_happen():
    truth = SwitchingAR([0.5, 0.4, 0.3], [1, 3, 6], [0.1, 0.2, 0.4], [[2, 50], [2, 2], [50, 2]])
    simulated = jc.regimes.simulate(truth, 166, seed=0)
    fit = jc.regimes.fit(simulated.values[0], 3)
    assert fit.status == jc.Status.AT_BOUND
    assert list(fit.params.index[fit.std_errors.isna()]) == ["low.a.high", "high.a.low"]
    assert "'low.a.high', 'high.a.low'" in fit.message
    assert (fit.most_likely_path.cat.codes == simulated.regimes[0])[1:].mean() > 0.97
    assert_allclose(fit.long_run_shares @ fit.transition, fit.long_run_shares)
    require_statsmodels_optimum(fit, simulated.values[0])


def test_four_regimes_of_unequal_shares_reach_the_optimum_near_the_truth():
    truth = SwitchingAR([0.4] * 4, [1, 3, 6, 10], [0.1, 0.2, 0.3, 0.4], np.full((4, 3), 3.0))
    series = jc.regimes.simulate(truth, 400, seed=0, paths=20).values[1]
    found, from_truth = (jc.regimes.fit(series, 4, **how) for how in ({"starts": 12}, {"start": truth}))
    assert found.log_likelihood >= from_truth.log_likelihood - 1e-6


def test_200_series_reach_the_optimum_near_the_truth(simulated, fit, compilations):
    fits = jc.regimes.fit(simulated.values)
    assert compilations == []
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        from_truth = jc.regimes.fit(simulated.values, start=ECONOMY)
    assert (fits.log_likelihood >= from_truth.log_likelihood - 1e-6).mean() >= 0.95
    assert fits.params[["low.v", "high.v"]].min(axis=None) > 0.1 * ECONOMY.v.min()
    assert ((fits.smoothed["high"] > 0.5) == simulated.regimes).mean(axis=None) > 0.95
    assert_allclose(fits.params.median()[:6], [0.92, 0.0074, 0.0004, 0.78, 0.0177, 0.0007], rtol=0.1)
    assert_allclose(fits[0].covariance, fit.covariance, rtol=1e-6)
    assert_frame_equal(fits[0].smoothed, fit.smoothed, atol=1e-9)


def test_a_new_length_or_number_of_starts_compiles_nothing(compilations):
    long = jc.regimes.simulate(ECONOMY, 600, seed=1).values[0]

    def use(periods, starts):
        found = jc.regimes.fit(long[:periods], starts=starts)
        theirs = markov_regression(long[:periods]).loglike(their_params(found.model))
        assert found.log_likelihood == pytest.approx(theirs, abs=1e-8)
        return found.summary(), found.most_likely_path, found.forecast(2)

    use(166, 16)
    compilations.clear()
    for periods, starts in (96, 16), (97, 5), (333, 70), (600, 16):
        use(periods, starts)
    assert compilations == []


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 2_000)])
def test_units_change_no_probability(simulated, scale, shift):
    data = simulated.values.iloc[:, :16]
    plain, scaled = jc.regimes.fit(data), jc.regimes.fit(data * scale + shift)
    assert_allclose(scaled.smoothed, plain.smoothed, rtol=0, atol=1e-8)
    assert_allclose(scaled.params["high.v"], scale * plain.params["high.v"], rtol=1e-7)


def test_a_covariates_units_change_only_its_slopes(series, driven):
    scaled = jc.regimes.fit(series, covariates=1e9 * (RATE + 2_000))
    assert_allclose(scaled.smoothed, driven.smoothed, atol=1e-8)
    assert_allclose(1e9 * scaled.params["low.b.rate"], driven.params["low.b.rate"], rtol=1e-6)


def test_ten_seeds_and_a_swapped_start_keep_the_order_in_the_covariance_too(series, fit):
    swapped = jax.tree.map(lambda leaf: leaf[::-1], ECONOMY)
    for other in [
        jc.regimes.fit(series, start=swapped),
        *(jc.regimes.fit(series, seed=seed) for seed in range(10)),
    ]:
        assert_allclose(other.params, fit.params, rtol=1e-7)
        assert_allclose(other.covariance, fit.covariance, rtol=1e-3)
    assert fit.params["low.theta"] < fit.params["high.theta"]


def test_another_optimiser_reaches_the_same_fit(series, fit):
    other = jc.regimes.fit(series, optimizer=optax.sgd(2e-3, momentum=0.9), start=ECONOMY)
    assert_allclose(other.params, fit.params, rtol=1e-6)
    assert jc.regimes.fit(series, max_steps=1, start=ECONOMY, throw=False).status == jc.Status.MAX_STEPS


def test_awkward_series_get_a_finite_result_or_a_named_cause(series):
    noise, place = np.random.default_rng(0).normal(size=166), np.arange(166)
    awkward = {
        "zeros": np.select([place < 40, place < 100], [0, 1 + 0.2 * noise], np.nan),
        "noise": noise,
        "outlier": np.where(place == 80, 50, noise),
        "constant": 0.01,
        "trend": 0.1 * place,
        "short": np.where(place < 10, noise, np.nan),
        "empty": np.nan,
    }
    with pytest.warns(jc.EstimationWarning, match=r"\('constant'") as caught:
        fits = jc.regimes.fit(pd.DataFrame({"sound": series, **awkward}))
    assert len(caught) == 1
    failures = ["no_variation"] * 2 + ["short_series"] * 2
    assert list(fits.status[~fits.converged]) == failures
    assert_array_equal(np.isfinite(fits.params).sum(axis=1), 8 * fits.converged)
    assert list(fits.status[["zeros", "outlier"]]) == ["only_means_switch"] * 2
    assert list(np.flatnonzero(fits["outlier"].classified == "high")) == [80]
    assert "may be noise" in fits["noise"].summary()
    assert "may be noise" not in fits["sound"].summary()
    with pytest.raises(jc.EstimationError, match="run of equal values"):
        jc.regimes.fit(awkward["zeros"], start=SwitchingAR([0, 0], [0, 1], [0.05, 0.2], [3, 3]))
    with pytest.raises(jc.EstimationError, match="no estimates"):
        fits["empty"].forecast()


def test_a_regime_too_rare_for_its_own_variance_is_found_with_shared_beta_and_v():
    path = np.isin(np.arange(166), [90, 91]).astype(int)[:, None]
    series = draw_levels(ECONOMY, path, 0.0074, np.random.default_rng(0))[:, 0]
    fit = jc.regimes.fit(series)
    assert fit.status == jc.Status.ONLY_MEANS_SWITCH
    assert_array_equal(fit.classified.cat.codes, path[:, 0])
    free = ["low.beta", "low.v", "low.theta", "high.theta", "low.a", "high.a"]
    peer, here = markov_regression(series), np.zeros(6)

    def log_likelihood(steps):
        beta, v, *rest = fit.params[free] + steps * fit.std_errors[free]
        return peer.loglike(their_params(SwitchingAR([beta] * 2, rest[:2], [v] * 2, rest[2:])))

    assert_allclose(fit.bic, 6 * np.log(165) - 2 * log_likelihood(here))
    assert_allclose(approx_fprime(here, log_likelihood, 1e-4, centered=True), 0, atol=1e-5)
    assert_allclose(np.diag(np.linalg.inv(-approx_hess(here, log_likelihood, 1e-3))), 1, atol=1e-3)


def test_a_missing_value_is_skipped_and_the_gap_stays_open(series):
    gap = jc.regimes.fit(series.mask(MONTHS[50] == MONTHS))
    # The next period has no previous value, so it is skipped too.
    assert_allclose(gap.filtered[50:52], gap.filtered[49:51] @ gap.transition.to_numpy())
    with jax.enable_x64():
        assert_allclose(
            gap.model.filter(series.mask(MONTHS[50] == MONTHS)).log_likelihood, gap.log_likelihood
        )
    assert_frame_equal(jc.regimes.fit(series.drop(MONTHS[50])[::-1]).smoothed, gap.smoothed)


def test_the_index_comes_back_and_forecasts_continue_it(series, fit):
    dated = jc.regimes.fit(series.to_timestamp())
    assert dated.smoothed.index.equals(MONTHS.to_timestamp())
    assert list(dated.forecast(2).index.astype(str)) == ["2000-11", "2000-12"]
    plain = jc.regimes.fit(list(series))
    assert list(plain.forecast(2).index) == [166, 167]
    assert_allclose(plain.params, fit.params)


def test_durations_and_shares_follow_from_the_logits(fit):
    durations = 1 + np.exp(fit.params[["low.a", "high.a"]].to_numpy())
    assert_allclose(fit.durations, durations)
    assert_allclose(fit.long_run_shares, durations / durations.sum())


@pytest.mark.parametrize("expanding", [False, True])
def test_rolling_windows_equal_separate_fits_and_never_look_ahead(series, expanding):
    rolling = jc.regimes.fit_rolling(series, 150, expanding=expanding, covariates=RATE)
    assert list(rolling.params.index[[0, -1]].astype(str)) == ["1999-07", "2000-11"]
    assert (rolling.params["low.theta"] < rolling.params["high.theta"]).all()
    alone = jc.regimes.fit(series[0 if expanding else 6 : 156], covariates=RATE)
    assert_allclose(rolling.at("2000-01").covariance, alone.covariance, rtol=1e-4)
    assert_allclose(rolling.filtered.loc["2000-01"], alone.filtered.loc["1999-12"], atol=1e-9)
    assert_allclose(rolling.forecasts.loc["2000-01"], alone.forecast().iloc[0], rtol=1e-7)
    later = MONTHS >= "2000-01"
    changed = jc.regimes.fit_rolling(
        series.mask(later, series * 1.1), 150, expanding=expanding, covariates=RATE.mask(later, 9.0)
    )
    assert_frame_equal(changed.forecasts[:"2000-01"], rolling.forecasts[:"2000-01"], check_exact=True)
    assert not np.allclose(changed.params[-1:], rolling.params[-1:])


def test_forecasts_equal_a_sum_over_paths(series, driven):
    future, model = np.array([3.0, 8.0]), driven.model
    staying = 1 / (1 + np.exp(-model.a[:, 0] - np.outer([RATE.iloc[-1], *future], model.b[:, 0, 0])))
    high = first = second = 0.0
    for path in np.ndindex(2, 2, 2, 2):
        chance, mean, variance = driven.filtered.iloc[-1, path[0]], series.iloc[-1], 0.0
        for stay, source, to in zip(staying, path, path[1:], strict=False):
            chance *= stay[source] if source == to else 1 - stay[source]
            mean = model.theta[to] + model.beta[to] * (mean - model.theta[to])
            variance = model.beta[to] ** 2 * variance + model.v[to] ** 2
        high, first, second = (
            high + chance * to,
            first + chance * mean,
            second + chance * (variance + mean**2),
        )
    assert_allclose(driven.forecast(3, future).iloc[-1], [1 - high, high, first, np.sqrt(second - first**2)])
    assert_frame_equal(driven.forecast(3), driven.forecast(3, [RATE.iloc[-1]] * 3))


def test_simulated_paths_agree_with_the_forecast_after_a_missing_end(series):
    fit = jc.regimes.fit(series.mask(MONTHS >= "2000-09"))
    forecast, paths = fit.forecast(6), fit.simulate(6, paths=40_000, seed=0)
    assert_allclose(forecast, jc.regimes.fit(series[:-2]).forecast(8)[2:], rtol=1e-7)
    assert_allclose(paths.regimes.mean(axis=1), forecast["high"], atol=4 * 0.5 / 200)
    assert ((paths.values.mean(axis=1) - forecast["level"]).abs() < 4 * forecast["level_std"] / 200).all()
    assert_allclose(paths.values.std(axis=1), forecast["level_std"], rtol=0.02)


def test_simulation_has_the_published_persistence(simulated):
    before, after = simulated.regimes[:-1].to_numpy(), simulated.regimes[1:].to_numpy()
    for regime, staying in enumerate([0.9692, 0.8765]):
        stayed = after[before == regime] == regime
        assert stats.binomtest(stayed.sum(), len(stayed), staying).pvalue > 0.001


def test_classes_equal_least_squares_within_each_regime(simulated, fit):
    data = simulated.values[[0, 1]].set_axis(["A", "B"], axis=1)
    classes = jc.regimes.fit_classes(data, fit)
    for name, regime in classes.params.index:
        rows = (fit.smoothed[regime] > 0.5).to_numpy()[1:]
        peer = sm.OLS(
            data[name].to_numpy()[1:][rows], sm.add_constant(data[name].to_numpy()[:-1][rows])
        ).fit()
        (intercept, beta), v, count = peer.params, np.sqrt(peer.ssr / peer.nobs), peer.nobs
        jacobian = np.array([[0, 1], [1 / (1 - beta), intercept / (1 - beta) ** 2]])
        errors = v * np.sqrt([*np.diag(jacobian @ peer.normalized_cov_params @ jacobian.T), 0.5 / count])
        assert_allclose(classes.params.loc[name, regime], [beta, intercept / (1 - beta), v])
        assert_allclose(classes.std_errors.loc[name, regime], errors)
        assert_allclose(classes.log_likelihood[name, regime], peer.llf)
    with pytest.warns(jc.EstimationWarning):
        marked = jc.regimes.fit_classes(
            data.assign(B=0.0), pd.Series(MONTHS.year < 1987, MONTHS).mask(MONTHS < "1987-04", True)
        )
    assert list(marked.status) == ["converged", "short_series", "no_variation", "short_series"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda y: jc.regimes.fit(y, covariates=RATE.to_numpy()[1:]),
            "165 rows for 166 periods.*row t drives",
        ),
        (lambda y: jc.regimes.fit(y, covariates=RATE[:-1]), "no value for 2000-10.*row t drives"),
        (lambda y: jc.regimes.fit(y, covariates=RATE.groupby(MONTHS.year).mean()), "indexed by years"),
        (
            lambda y: jc.regimes.fit(y, covariates=pd.DataFrame({"a": RATE, "b": 1 - RATE})),
            "'b' is constant, or coll",
        ),
        (lambda y: jc.regimes.fit(y.mask(MONTHS == "1990-01", np.inf)), "1990-01.*not finite"),
        (lambda y: jc.regimes.fit(pd.concat([y, y[-1:]])), "2000-10.*appears twice"),
        (lambda y: jc.regimes.fit(y.set_axis(pd.date_range("2001-01-01", periods=166))), "reset_index"),
        (lambda y: jc.regimes.fit(y[:0]), "empty"),
        (lambda y: jc.regimes.fit(y, 1), "at least 2"),
        (lambda y: jc.regimes.fit(y, 3, start=ECONOMY), "as many regimes"),
        (lambda y: jc.regimes.fit_rolling(y, 167), "longer than the series"),
        (lambda y: jc.regimes.fit_rolling(y, 10), "at least 17"),
        (lambda y: jc.regimes.fit(y).forecast(2, [1.0]), "takes no covariates"),
        (lambda y: jc.regimes.fit(y, covariates=RATE).forecast(5, [1.0]), "'rate' for each forecast period"),
        (lambda y: jc.regimes.fit_classes(y[:60], pd.Series("low", MONTHS[60:])), "no period in common"),
        (lambda y: SwitchingAR([0.9, 0.8], [1, 2], [0.1, -0.1], [3, 2]), "must be positive"),
    ],
)
def test_bad_input_is_refused(series, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(series)


def test_loan_delinquencies_are_high_in_the_three_recessions(real_data):
    series = pd.read_csv(real_data / "business_loan_delinquency.csv", index_col=0, parse_dates=True).iloc[
        :, 0
    ]
    high = jc.regimes.fit(series).smoothed["high"]
    assert (high[["1991-01-01", "2001-07-01", "2009-01-01"]] > 0.95).all()
    assert (high[["1995-01-01", "2005-01-01", "2013-01-01"]] < 0.05).all()
    # Cut off in 2005, the series is fitted a little better by two explosive regimes, which call it high.
    early = jc.regimes.fit(series.mask(series.index > "2005"))
    assert early.filtered.loc["2005-01-01", "high"] < 0.05
    assert (early.model.beta < 1).all()


def test_moodys_rates_are_high_in_the_depression_and_zeros_are_named(real_data):
    rates = read_table(real_data / "moodys_annual_default_rates.csv").set_index("Year")
    with pytest.warns(jc.EstimationWarning, match=r"\('Aaa'"):
        fits = jc.regimes.fit(rates.reindex(range(1920, 2070)))
    assert list(fits.status[["Aaa", "Aa", "B"]]) == ["no_variation", "only_means_switch", "converged"]
    high = fits["B"].smoothed["high"]
    assert (high[[1932, 1970, 1990, 2001, 2009]] > 0.95).all()
    assert (high.loc[1945:1965] < 0.1).all()
