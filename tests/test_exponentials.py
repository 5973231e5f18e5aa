import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxcredit._core._exponentials import chance_of, exp


def test_the_quick_chance_equals_numpys_from_nothing_to_certainty(x64):
    edges = np.log(2) * (np.arange(60) + 0.5)
    hazards = np.concatenate(
        [[0, np.inf, np.nan], np.geomspace(1e-300, 1e300, 601), np.linspace(0, 40, 4001), edges]
    )
    assert_allclose(jax.jit(chance_of)(hazards), -np.expm1(-hazards), rtol=5e-16)
    assert_allclose(jax.vmap(jax.grad(chance_of))(hazards), np.exp(-hazards), atol=3e-16, rtol=0)


def test_the_quick_exponential_is_numpys_to_rounding_and_at_the_extremes(x64):
    x = np.concatenate([np.linspace(-700, 700, 20_001), np.linspace(-1, 1, 2_001)])
    assert (np.abs(jax.jit(exp)(x) / np.exp(x) - 1) < 3e-16 * (np.abs(x) + 2)).all()
    extremes = np.array([-np.inf, -800.0, 0.0, 710.0, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(exp)(extremes), [0, 0, 1, np.inf, np.inf, np.inf, np.nan])
