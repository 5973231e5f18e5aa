import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxcredit as jc
from experiments.regime_peers import markov_regression, their_params
from jaxcredit.regimes import SwitchingAR, hamilton_filter, hamilton_smoother, most_likely_path

PERIODS, REGIMES = 6, 3
ONE_WAY = np.array([[0.7, 0.3, 0.0], [0.0, 0.6, 0.4], [0.0, 0.0, 1.0]])


def problem(kind):
    random = np.random.default_rng(0)
    log_densities = 2 * random.normal(size=(PERIODS, REGIMES))
    moves, initial = random.dirichlet(np.ones(REGIMES), (PERIODS - 1, REGIMES)), np.array([0.2, 0.5, 0.3])
    if kind == "missing":
        log_densities[[0, 3]] = np.nan
    if kind in ("zeros", "extreme"):
        moves, initial = ONE_WAY, np.array([1.0, 0.0, 0.0])
        log_densities[2, 1] = -np.inf
    if kind == "extreme":
        log_densities *= 2_000
    return log_densities, moves[0] if kind == "constant" else moves, initial


def enumerate_paths(log_densities, transition, initial):
    """The log-likelihood, each period's posterior, and the best path, from every path's own probability."""
    periods = np.arange(len(log_densities))
    paths = np.array(list(itertools.product(range(REGIMES), repeat=len(periods))))
    moves = np.broadcast_to(transition, (PERIODS - 1, REGIMES, REGIMES))[
        periods[:-1], paths[:, :-1], paths[:, 1:]
    ]
    with np.errstate(divide="ignore"):
        prior = np.log(initial[paths[:, 0]] * moves.prod(1))
    joint = prior + np.nansum(log_densities[periods, paths], axis=1)
    posterior = np.tensordot(special.softmax(joint), np.eye(REGIMES)[paths], 1)
    return special.logsumexp(joint), posterior, paths[joint.argmax()]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["constant", "varying", "missing", "zeros", "extreme"])
def test_kernels_equal_enumeration(kind):
    log_densities, *chain = problem(kind)
    log_likelihood, smoothed, best = enumerate_paths(log_densities, *chain)
    filtered = [enumerate_paths(log_densities[: t + 1], *chain)[1][-1] for t in range(PERIODS)]
    unseen = [np.vstack([log_densities[:t], np.zeros(REGIMES)]) for t in range(PERIODS)]
    for result in hamilton_filter(log_densities, *chain), hamilton_smoother(log_densities, *chain):
        assert_allclose(result.log_likelihood, log_likelihood, rtol=1e-13)
        assert_allclose(result.filtered, filtered, atol=1e-11)
        assert_allclose(
            result.predicted, [enumerate_paths(rows, *chain)[1][-1] for rows in unseen], atol=1e-11
        )
    assert_allclose(result.smoothed, smoothed, atol=1e-11)
    assert_array_equal(most_likely_path(log_densities, *chain), best)


@pytest.mark.usefixtures("x64")
def test_gradients_survive_zeros_and_gaps_under_vmap():
    log_densities, transition, initial = problem("zeros")
    log_densities[4] = np.nan
    gradient = jax.grad(lambda *at: hamilton_filter(*at).log_likelihood, argnums=(0, 1, 2))
    by_density, *others = jax.jit(jax.vmap(gradient, (0, None, None)))(
        log_densities[None], transition, initial
    )
    smoothed = enumerate_paths(log_densities, transition, initial)[1]
    assert_allclose(by_density[0], np.where(np.isnan(log_densities), 0, smoothed), atol=1e-12)
    assert all(np.isfinite(part).all() for part in others)


@pytest.mark.usefixtures("x64")
def test_a_long_series_does_not_underflow():
    log_densities = np.random.default_rng(0).normal(-50, 30, (20_000, 2))
    shares = np.array([0.3, 0.7])
    result = hamilton_smoother(log_densities, np.array([shares, shares]), shares)
    assert_allclose(
        result.log_likelihood, special.logsumexp(log_densities, axis=1, b=shares).sum(), rtol=1e-13
    )
    assert_allclose(result.smoothed, special.softmax(log_densities + np.log(shares), axis=1), atol=1e-11)


@pytest.mark.usefixtures("x64")
def test_an_impossible_observation_has_no_likelihood_and_updates_nothing():
    log_densities, transition, initial = problem("zeros")
    log_densities[0, 0] = -np.inf
    result = hamilton_smoother(log_densities, transition, initial)
    assert result.log_likelihood == -np.inf
    assert_array_equal(result.filtered[0], initial)
    assert np.isfinite(result.smoothed).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("regimes", "covariates"), [(2, 0), (2, 2), (3, 0), (3, 1)])
def test_the_model_equals_statsmodels(regimes, covariates):
    random = np.random.default_rng(regimes)
    chain = (
        random.uniform(1, 3, (regimes, regimes - 1)),
        random.normal(size=(regimes, regimes - 1, covariates)),
    )
    own = [0.92, 0.78, 0.5][:regimes], [0.0074, 0.0177, 0.03][:regimes], [4e-4, 7e-4, 2e-3][:regimes]
    model, rows = SwitchingAR(*own, *chain), random.normal(size=(166, covariates)) if covariates else None
    series = jc.regimes.simulate(model, 166, seed=0, covariates=rows).values[0].to_numpy()
    ours, theirs = (
        model.filter(series, rows),
        markov_regression(series, regimes, rows).smooth(their_params(model), cov_type="none"),
    )
    assert_allclose(ours.log_likelihood, theirs.llf, rtol=0, atol=1e-8)
    assert_allclose(ours.filtered[1:], theirs.filtered_marginal_probabilities, rtol=0, atol=1e-8)
    assert_allclose(ours.smoothed[1:], theirs.smoothed_marginal_probabilities, rtol=0, atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_the_model_is_differentiable_across_a_gap():
    series = np.array([1.0, 1.2, np.nan, 2.0, 1.7, 1.1])

    def log_likelihood(theta):
        return (
            SwitchingAR([0.9, 0.7], jnp.array([1.0, theta]), [0.1, 0.3], [2.0, 1.0])
            .filter(series)
            .log_likelihood
        )

    assert_allclose(
        jax.grad(log_likelihood)(2.0), (log_likelihood(2 + 1e-6) - log_likelihood(2 - 1e-6)) / 2e-6, 1e-7
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (0, np.zeros(PERIODS), r"\(periods, regimes\)"),
        (1, ONE_WAY.T, "Each row of transition"),
        (1, np.array([ONE_WAY] * PERIODS), "from period t to period t \\+ 1"),
        (2, np.array([1.5, -0.5, 0.0]), "initial must hold probabilities"),
    ],
)
def test_bad_arrays_are_refused(place, value, message):
    arguments = list(problem("constant"))
    arguments[place] = value
    with pytest.raises(jc.InputError, match=message):
        hamilton_filter(*arguments)


def test_float32_is_refused():
    with pytest.raises(jc.JaxcreditError, match="float64"):
        hamilton_filter(*problem("constant"))
