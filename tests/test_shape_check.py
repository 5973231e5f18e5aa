"""The check of shape annotations, which every other test runs under."""

import numpy as np
import pytest
from jaxtyping import ArrayLike, Float

from jaxcredit.portfolio import _sizes
from jaxcredit.risk import _lattices
from tests.shapes import checked


@checked
def first_rows(
    bounds: Float[np.ndarray, " rows+1"], table: Float[ArrayLike, "rows columns"] | None, count: int
) -> Float[np.ndarray, " rows"]:
    return bounds[:count]


def test_arguments_and_result_must_agree():
    assert len(first_rows(np.zeros(4), np.zeros((3, 2)), 3)) == 3
    assert len(first_rows(np.zeros(4), None, 3)) == 3
    for bounds, table, count in [(4, (3,), 3), (5, (3, 2), 3), (4, (3, 2), 2)]:
        with pytest.raises(AssertionError, match="first_rows: bounds"):
            first_rows(np.zeros(bounds), np.zeros(table), count)


def test_the_package_is_checked_where_it_has_shapes():
    with pytest.raises(AssertionError, match=r"losses \(2, 2\) as 'obligors'"):
        _lattices.rounding_variances(np.ones((2, 2)), _lattices.Lattice(1.0, 8))
    assert not hasattr(_sizes.padded_size, "__wrapped__")
