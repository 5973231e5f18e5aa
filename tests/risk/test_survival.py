import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxcredit.risk._survival import chance_of


def test_the_quick_chance_equals_numpys_from_nothing_to_certainty(x64):
    edges = np.log(2) * (np.arange(60) + 0.5)
    hazards = np.concatenate(
        [[0, np.inf, np.nan], np.geomspace(1e-300, 1e300, 601), np.linspace(0, 40, 4001), edges]
    )
    assert_allclose(jax.jit(chance_of)(hazards), -np.expm1(-hazards), rtol=5e-16)
    assert_allclose(jax.vmap(jax.grad(chance_of))(hazards), np.exp(-hazards), atol=3e-16, rtol=0)
