import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import linalg

import jaxcredit as jc
from jaxcredit.portfolio import Pair

CHECKED = {"common_rate": 0.5, "common_impacts": [0.1, 0.2], "exit_rates": [0.08, 0.05]}


@pytest.fixture(autouse=True, scope="module")
def _float64():
    with jax.enable_x64():
        yield


def test_double_default_of_a_nine_state_chain():
    assert Pair([0.02, 0.03], **CHECKED).outcomes(5.0).double_default == pytest.approx(
        0.120238134366, abs=1e-12
    )


@pytest.mark.parametrize("same_group", [True, False])
def test_without_exits_survival_follows_the_kill_rate(same_group):
    pair = Pair(
        [0.02, 0.03],
        common_rate=0.5,
        common_impacts=[0.1, 0.2],
        group_rates=[0.3, 0.7],
        group_impacts=[0.4, 0.5],
        same_group=same_group,
    )
    group = 0.3 * (1 - 0.6 * 0.5) if same_group else 0.3 * 0.4 + 0.7 * 0.5
    kill = 0.5 * (1 - 0.9 * 0.8) + group + 0.05  # eq. 10
    marginal = np.array([0.02 + 0.05 + 0.12, 0.03 + 0.1 + (0.15 if same_group else 0.35)])
    assert_allclose([pair.kill_rate, pair.standard().kill_rate], [kill, marginal.sum()])
    years = np.array([0.5, 5.0])
    outcomes, survival = pair.outcomes(years), np.exp(-np.outer(marginal, years))
    assert_allclose(outcomes.double_survival, np.exp(-kill * years))
    assert_allclose(outcomes.double_default, 1 - survival.sum(0) + np.exp(-kill * years))
    assert_allclose(
        outcomes.correlation,
        (np.exp(-kill * years) - survival.prod(0)) / np.sqrt((survival * (1 - survival)).prod(0)),
    )


@pytest.mark.parametrize("years", [1e-7, 0.01, 0.6, 0.7, 3.0, 400.0])
def test_double_default_equals_the_matrix_exponential(years):
    joint, first, second = 0.01, 0.07, 0.13
    rates = np.zeros((4, 4))
    rates[0] = joint - first - second - 0.13, first - joint, second - joint, joint
    rates[1, [1, 3]] = -second - 0.05, second
    rates[2, [2, 3]] = -first - 0.08, first
    found = Pair([0.02, 0.03], **CHECKED).outcomes(years)
    assert_allclose(
        [found.double_survival, found.double_default], linalg.expm(rates * years)[0, [0, 3]], 1e-13
    )


@pytest.mark.slow
def test_gradients_hold_where_the_closed_forms_divide_by_zero():
    def double_default(exits, own):
        return Pair(own, exit_rates=exits**2).outcomes(np.array([0.5, 9.0])).double_default

    check_grads(jax.jit(double_default), (np.zeros(2), np.array([0.1, 0.1])), 1, eps=1e-6, rtol=1e-7)
    slopes = jax.jit(jax.jacrev(double_default, 1))(np.zeros(2), np.array([0.0, 0.1]))
    years = np.array([0.5, 9.0])
    assert_allclose(slopes, np.column_stack([-years * np.expm1(-0.1 * years), 0 * years]), atol=1e-15)


def test_many_pairs_call_no_lapack():
    """Two batched LAPACK calls in one program can wait for each other for ever."""

    @jax.jit
    def both(own):
        pair = Pair(own, **CHECKED)
        return pair.outcomes(1), pair.standard().outcomes(1)

    own = np.random.default_rng(0).uniform(0, 0.1, (5000, 2))
    assert "custom_call" not in both.lower(own).as_text()
    shocked, standard = both(own)
    assert_allclose(shocked.first_default, standard.first_default, rtol=1e-13)


def two(most):
    return st.lists(st.just(0.0) | st.floats(1e-4, most), min_size=2, max_size=2)


@pytest.mark.slow
@settings(deadline=None, derandomize=True, database=None)
@given(two(1), two(3), two(1), two(3), two(1), two(1), st.booleans(), st.floats(0.01, 3))
def test_proposition_1(own, common, impacts, groups, group_impacts, exits, same_group, years):
    pair = Pair(
        own,
        common_rate=common[0],
        common_impacts=impacts,
        group_rates=groups,
        group_impacts=group_impacts,
        exit_rates=exits,
        same_group=same_group,
    )
    shocked, standard = pair.outcomes(years), pair.standard().outcomes(years)
    assert_allclose(shocked[:2], standard[:2], atol=1e-13)
    for name in ("double_default", "double_survival", "correlation"):
        assert getattr(shocked, name) >= getattr(standard, name) - 1e-10


def test_varying_rates_agree_with_simulated_default_times():
    random, paths, step = np.random.default_rng(0), 20_000, 1.0
    rate = random.lognormal(0, 0.7, (paths, 3))
    pair = Pair(
        0.05 * rate[..., None] * np.ones(2),
        common_rate=rate,
        common_impacts=[0.3, 0.2],
        exit_rates=[0.1, 0.2],
    )
    outcomes, errors = pair.outcomes_over_paths(step)

    def time(rates):
        """The first event of each path, at rates that are constant within a step."""
        clock = np.minimum.accumulate(
            np.where((wait := random.exponential(1 / rates)) < step, wait + np.arange(3) * step, np.inf), 1
        )
        return clock[:, -1]

    joint = time(rate * 0.3 * 0.2)
    first = np.minimum(joint, time(rate * (0.05 + 0.3 * 0.8))) < np.minimum(random.exponential(10, paths), 3)
    second = np.minimum(joint, time(rate * (0.05 + 0.2 * 0.7))) < np.minimum(random.exponential(5, paths), 3)
    assert outcomes.double_default[-1] == pytest.approx((first & second).mean(), abs=4 * 0.5 / paths**0.5)
    assert outcomes.correlation[-1] == pytest.approx(np.corrcoef(first, second)[0, 1], abs=4 / paths**0.5)
    one_step = Pair(
        pair.own_rates[:, 0], common_rate=rate[:, 0], common_impacts=[0.3, 0.2], exit_rates=[0.1, 0.2]
    ).outcomes(step)
    assert errors.double_default[0] == pytest.approx(np.std(one_step.double_default, ddof=1) / paths**0.5)


def test_a_model_gives_its_pairs():
    model = jc.HierarchicalIntensity(["x"], jc.Shock([], ["x"]), link="exp")
    own, impact = np.log([0.02, 0.03 / 0.02]), np.log([1 / 9, 9 / 4])
    model = model.with_params(
        dict(zip(model.names, [*own, np.log(-np.log1p(-0.5 / 12) * 12), *impact], strict=True))
    )
    pair = model.pair(np.array([[1.0, 0], [1, 1]]), 1 / 12, exit_rates=np.array([0.08, 0.05]))
    assert pair.outcomes(5.0).double_default == pytest.approx(0.120238134366, abs=1e-12)


def test_impossible_values_are_refused():
    with pytest.raises(jc.InputError, match="common_impacts must be between 0 and 1"):
        Pair([0.1, 0.1], common_impacts=[0.1, 2])
    assert np.isnan(jax.jit(lambda own: Pair(own).kill_rate)(np.array([-1.0, 1.0])))
