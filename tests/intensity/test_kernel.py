import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._design import Design, window_units
from jaxcredit.intensity._engine._links import softplus
from jaxcredit.intensity._models.standard._fit import build_objective
from tests.peers import COVARIATES

pytestmark = pytest.mark.usefixtures("x64")
FORMS = pytest.mark.parametrize(
    ("link", "timing"), [(a, b) for a in ("exp", "softplus") for b in ("discrete", "continuous")]
)


def objective_of(model, panel):
    design, windows = Design.build(model._terms, panel), Windows.whole(len(panel.periods))
    units = window_units(design, windows)
    guess = np.array([[0, -1.0, -0.3, 0]])
    return build_objective(design, units, model.link, 0.0, model._outcomes(panel), windows, guess), units


@jax.jit
def evaluate(objective, params, sampled=False):
    return objective(jnp.array([params], float), jnp.ones(1, bool), sampled)


@FORMS
def test_tiles_equal_autodiff_row_by_row_even_at_extreme_predictors(panel, link, timing):
    model = jc.Intensity(COVARIATES, link, timing)
    objective, units = objective_of(model, panel)

    def loss(standard):
        return -jc.log_likelihood(model._replace(coefficients=units.to_original[0] @ standard), panel)

    by_rows = jax.jit(lambda at: (loss(at), jax.grad(loss)(at), jax.hessian(loss)(at)))
    for params in ([-2.0, -1.0, -0.3, 0.1], [-50.0, 0, 0, 0], [50.0, 0, 0, 0]):
        for ours, theirs in zip(evaluate(objective, params), by_rows(jnp.array(params)), strict=True):
            assert np.isfinite(ours).all()
            assert_allclose(ours[0], theirs, rtol=1e-9, atol=1e-11 * max(np.abs(theirs).max(), 1))


@pytest.mark.parametrize("garbage", [np.nan, 1e308])
def test_padding_may_hold_anything(panel, garbage):
    clean, _ = objective_of(jc.Intensity(COVARIATES, timing="continuous"), panel)

    def spoil(rows):
        padding = (rows[:, :1] == 0) & (np.arange(rows.shape[1]) > 0)[None, :, None]
        assert padding.any()
        return jnp.where(padding, garbage, rows)

    spoiled = eqx.tree_at(lambda it: (it.survivors.rows, it.events.rows), clean, replace_fn=spoil)
    for ours, theirs in zip(*(evaluate(it, [-2.0, -1.0, -0.3, 0.1]) for it in (spoiled, clean)), strict=True):
        assert_array_equal(ours, theirs)


def test_the_sample_stands_for_all_rows(panel):
    objective, _ = objective_of(jc.Intensity(COVARIATES), panel)
    whole, sample = (
        evaluate(objective, [-2.0, -1.0, -0.3, 0.1], flag).hessian[0, 0, 0] for flag in (False, True)
    )
    assert 0 < abs(sample / whole - 1) < 0.02


def test_softplus_has_the_right_derivatives_at_zero():
    assert_allclose(
        [softplus(jnp.array(0.0)), jax.grad(softplus)(0.0), jax.hessian(softplus)(0.0)],
        [np.log(2), 0.5, 0.25],
    )
