import jax
import numpy as np
import pytest
from fast_poibin import PoiBin
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from jaxcredit.portfolio import ShockLayer, count_distribution
from jaxcredit.portfolio._counts import enough_counts
from tests.portfolio.enumeration import outcomes, portfolio, shock_states

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("has_common", "has_group"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_counts_equal_enumeration(has_common, has_group):
    pds, common, group = portfolio()
    layers = common if has_common else None, group if has_group else None
    defaults, probability = outcomes(pds, *layers)
    counts = count_distribution(pds, *layers)
    assert_allclose(counts.pmf, np.bincount(defaults.sum(1), probability), rtol=1e-12)
    assert counts.truncated_mass == 0


def test_a_truncated_batch_equals_a_peer_mixed_over_the_shocks():
    inputs = portfolio(101, batch=(2, 3), scale=0.05)
    counts = count_distribution(*inputs, max_count=30)
    for index in np.ndindex(2, 3):
        member = jax.tree.map(lambda x, index=index: x[index], inputs)
        pmf = sum(weight * PoiBin(pds).pmf for weight, pds in shock_states(*member))
        assert_allclose(counts.pmf[index], pmf[:31], rtol=1e-11)
        assert_allclose(counts.truncated_mass[index], pmf[31:].sum(), rtol=1e-11)
        assert_allclose(
            counts.tail(np.array([1, 12, 31]))[index], pmf[[1, 12, 31][index[1]] :].sum(), rtol=1e-11
        )
        assert counts.quantile(0.99)[index] == np.searchsorted(pmf.cumsum(), 0.99)


def test_three_obligors_exactly_and_by_the_appendix():
    pds, common = [0.2, 0.1, 0.3], ShockLayer(0.3, [0.5, 0.4, 0.3])
    assert_allclose(count_distribution(pds, common).pmf, [0.384552, 0.386324, 0.182696, 0.046428], rtol=1e-12)
    assert count_distribution(pds, common, method="additive").tail(4) == pytest.approx(0.018, abs=5e-4)


def test_the_additive_method_convolves_the_layers():
    pds, common, group = portfolio()
    shocks = [(common.probability, common.impact)]
    shocks += [(q, group.impact[group.group == code]) for code, q in enumerate(group.probability)]
    pmf = PoiBin(pds).pmf
    for probability, impact in shocks:
        layer = probability * PoiBin(impact).pmf
        layer[0] += 1 - probability
        pmf = np.convolve(pmf, layer)
    assert_allclose(count_distribution(pds, common, group, method="additive").pmf, pmf, rtol=1e-12)


def test_certain_defaults_leave_exact_zeros():
    assert np.array_equal(count_distribution(np.ones(100)).pmf, np.arange(101) == 100)


@pytest.mark.parametrize("max_count", [29, 120])
def test_the_far_tail_keeps_its_relative_accuracy(max_count):
    counts, binomial = count_distribution(np.full(2000, 1e-4), max_count=max_count), stats.binom(2000, 1e-4)
    assert_allclose(counts.tail(30), binomial.sf(29), rtol=1e-11)
    assert_allclose(np.log(counts.pmf), binomial.logpmf(np.arange(max_count + 1)), rtol=1e-11)


def test_no_obligors_and_exact_ties():
    assert count_distribution(np.zeros(0)).pmf.tolist() == [1.0]
    single = count_distribution([0.1])
    assert single.quantile(0.9) == 0
    assert single.tail(np.array([-1, 0, 1, 2, 9])).tolist() == [1, 1, 0.1, 0, 0]


@pytest.mark.slow
def test_gradients_equal_differences():
    pds, common, group = portfolio(70, scale=0.1)

    @jax.jit
    def log_tail(pds, common, arrival, impact):
        layer = ShockLayer(arrival, impact, group.group)
        return jax.numpy.log(count_distribution(pds, common, layer, max_count=20).tail(15))

    check_grads(log_tail, (pds, common, group.probability, group.impact), 1, eps=1e-7, rtol=1e-6)


def test_enough_counts_is_enough_and_not_wasteful():
    inputs = portfolio(600, batch=(3,), scale=0.02)
    most = enough_counts(*inputs)
    for method in ("exact", "additive"):
        counts = count_distribution(*inputs, max_count=most, method=method)
        assert counts.truncated_mass.max() < 1e-12 < counts.tail(int(0.75 * most)).max()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: count_distribution([0.1, 1.5]), r"pds must .* not 1.5 at index \[1\]"),
        (lambda: count_distribution([np.nan]), r"pds must .* not nan at index \[0\]"),
        (lambda: count_distribution(0.1), "axis of obligors"),
        (lambda: count_distribution([0.1], ShockLayer(0.1, [0.1, 0.2])), "common.impact must have the shape"),
        (lambda: count_distribution([0.1], None, ShockLayer([0.1], [0.1])), "needs each obligor's `group`"),
        (
            lambda: count_distribution([0.1], None, ShockLayer([0.1], [0.1], [1])),
            r"group.group must .* not 1 at index \[0\]",
        ),
        (lambda: count_distribution([0.1], method="aditive"), "Did you mean 'additive'"),
        (lambda: count_distribution([0.5] * 3, max_count=1).tail(3), "Raise max_count"),
        (lambda: count_distribution([0.5] * 3, max_count=1).quantile(0.9), "Raise max_count"),
        (lambda: count_distribution([0.1]).quantile(99), "level must lie between"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(jc.JaxcreditError, match="float64"):
        count_distribution([0.1])
