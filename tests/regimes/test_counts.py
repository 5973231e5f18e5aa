"""Tables here have five classes and at most 24 years, so that they share their compiled code."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxcredit as jc

CLASSES = ["A", "BBB", "BB", "B", "CCC"]
PDS = np.array([[0.002, 0.005, 0.01, 0.04, 0.15], [0.004, 0.01, 0.03, 0.08, 0.3]])
HIGH = np.isin(np.arange(12), [2, 3, 7, 8, 9]).astype(int)


@pytest.fixture(scope="module")
def counts():
    defaults = np.random.default_rng(0).binomial(800, PDS[HIGH])
    frame = pd.MultiIndex.from_product([range(2001, 2013), CLASSES], names=["period", "rating"]).to_frame(
        index=False
    )
    return frame.assign(obligors=800, defaults=defaults.ravel())


def fit_counts(frame, **options):
    return jc.regimes.fit_counts(frame, group="rating", **options)


def by_enumeration(params, frame):
    pds, staying = params[:10].reshape(2, 5), special.expit(params[10:])
    defaults = frame.pivot(index="period", columns="rating", values="defaults").reindex(range(2001, 2013))[
        CLASSES
    ]
    densities = np.nansum(stats.binom.logpmf(defaults.to_numpy()[:, None], 800, pds), axis=2)
    paths = np.indices([2] * 12).reshape(12, -1).T
    moves = np.where(paths[:, 1:] == paths[:, :-1], staying[paths[:, :-1]], 1 - staying[paths[:, :-1]])
    initial = (1 - staying)[::-1] / (1 - staying).sum()
    return special.logsumexp(
        densities[np.arange(12), paths].sum(1) + np.log(initial[paths[:, 0]] * moves.prod(1))
    )


@pytest.mark.slow
def test_the_fit_is_the_optimum_of_the_enumerated_likelihood_despite_gaps(counts):
    frame = counts[counts["period"] != 2006].drop(index=12)
    fit, here = fit_counts(frame), np.zeros(12)

    def log_likelihood(steps):
        return by_enumeration((fit.params + steps * fit.std_errors).to_numpy(), frame)

    assert_allclose(fit.log_likelihood, log_likelihood(here), rtol=0, atol=1e-8)
    assert_allclose(approx_fprime(here, log_likelihood, 1e-4, centered=True), 0, atol=1e-5)
    assert_allclose(np.diag(np.linalg.inv(-approx_hess(here, log_likelihood, 1e-3))), 1, atol=1e-3)
    assert list(fit.most_likely_path.cat.codes) == list(HIGH)


@pytest.mark.slow
def test_forecasts_simulation_and_the_model_agree(counts):
    fit = fit_counts(counts)
    forecast, paths = fit.forecast(3), fit.simulate(3, paths=20_000, seed=0).values
    shares = fit.filtered.iloc[-1] @ np.linalg.matrix_power(fit.transition, 3)
    assert_allclose(forecast.loc[2015, "pd.B"], shares @ fit.params[["low.pd.B", "high.pd.B"]])
    expected = 800 * forecast.filter(like="pd.").sum(axis=1)
    assert ((paths.mean(axis=1) - expected).abs() < 4 * paths.sem(axis=1)).all()
    with jax.enable_x64():
        result = fit.model.filter(counts["defaults"].to_numpy().reshape(12, 5), np.full((12, 5), 800))
    assert_allclose(result.log_likelihood, fit.log_likelihood)


def test_a_class_without_defaults_has_a_pd_of_zero_and_leaves_the_rest(counts):
    fit = fit_counts(counts.assign(defaults=counts["defaults"].mask(counts["rating"] == "A", 0)))
    assert fit.status == jc.Status.AT_BOUND
    assert list(fit.params.index[fit.std_errors.isna()]) == ["low.pd.A", "high.pd.A"]
    assert fit.params["high.pd.A"] < 1e-10
    assert list(fit.classified.cat.codes) == list(HIGH)


@pytest.mark.parametrize(("defaults", "status"), [(0, "no_events"), (8, "one_regime")])
def test_counts_without_regimes_say_so(counts, defaults, status):
    assert fit_counts(counts.assign(defaults=defaults), throw=False).status == status


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"defaults": 801}, "more than the 'obligors'"),
        ({"defaults": 0.02}, "not a count.*not a rate"),
        ({"obligors": -1}, "not a count"),
        ({"rating": "A"}, "appears twice"),
    ],
)
def test_bad_counts_are_refused(counts, change, message):
    with pytest.raises(jc.InputError, match=message):
        fit_counts(counts.assign(**change))


def test_sp_counts_are_high_in_the_known_default_waves(real_data):
    fit = fit_counts(pd.read_csv(real_data / "sp_default_counts.csv"), period="year")
    assert list(fit.classified.index[fit.classified == "high"]) == [1982, 1986, 1990, 1991, 1999, 2000]
    assert (fit.model.pd[1] > fit.model.pd[0]).all()
    assert (np.diff(fit.model.pd) > 0).all()
