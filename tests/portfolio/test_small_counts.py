"""The count distributions of small jobs, which never reach the kernel."""

import itertools

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from jaxcredit.portfolio import ShockLayer
from jaxcredit.portfolio._small_counts import small_count_pmf


@pytest.mark.parametrize("obligors", [1, 2, 5, 11])
@pytest.mark.parametrize("max_count", [0, 3, 14])
def test_it_equals_enumeration(obligors, max_count):
    pds, impact = np.random.default_rng(0).random((2, 3, obligors))
    pds[1, 0], arrival = 1.0, np.array([0.0, 0.3, 1.0])
    expected = np.zeros((3, 15))
    for outcome in map(np.array, itertools.product([False, True], repeat=obligors)):
        for weight, chances in ((1 - arrival, pds), (arrival, 1 - (1 - pds) * (1 - impact))):
            expected[:, outcome.sum()] += weight * np.where(outcome, chances, 1 - chances).prod(1)
    found = small_count_pmf(pds, ShockLayer(arrival, impact), max_count)
    assert_allclose(found, expected[:, : max_count + 1], rtol=1e-12)


def test_the_far_tail_keeps_its_digits_and_padding_changes_nothing():
    pds = np.pad(np.full((1, 333), 0.01), ((0, 0), (0, 51)))
    assert_allclose(
        small_count_pmf(pds, None, 150)[0], scipy.stats.binom.pmf(range(151), 333, 0.01), rtol=1e-11
    )
    assert small_count_pmf(0 * pds, None, 2).tolist() == [[1, 0, 0]]
