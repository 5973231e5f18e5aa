import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._terms import plain_terms
from jaxcredit.intensity._engine import _steps
from jaxcredit.intensity._engine._design import Design, window_units
from jaxcredit.intensity._engine._links import softplus
from jaxcredit.intensity._engine._outcomes import Outcomes
from jaxcredit.intensity._engine._sampling import RowSample
from jaxcredit.intensity._models.standard._objective import StandardData
from tests.peers import COVARIATES

pytestmark = pytest.mark.usefixtures("x64")
FORMS = pytest.mark.parametrize(
    ("link", "timing"), [(a, b) for a in ("exp", "softplus") for b in ("discrete", "continuous")]
)
NEAR = np.array([[-2.0, -1.0, -0.3, 0.1]])
ONLY = np.array([0])


def data_of(panel, link="exp", timing="discrete", offset=None):
    design, windows = Design.build(plain_terms(COVARIATES), panel, offset), Windows.whole(len(panel.periods))
    outcomes = Outcomes.of(panel, DEFAULTED, timing)
    return StandardData(design, window_units(design, windows), outcomes, windows, link, 0.0)


@pytest.mark.slow
@FORMS
def test_tiles_equal_autodiff_row_by_row_even_at_extreme_predictors(panel, link, timing, monkeypatch):
    model, data = jc.Intensity(COVARIATES, link, timing), data_of(panel, link, timing)

    def loss(standard):
        params = dict(zip(model.names, data.units.to_original[0] @ standard, strict=True))
        return -jc.log_likelihood(model.with_params(params), panel)

    by_rows = jax.jit(lambda at: (loss(at), jax.grad(loss)(at), jax.hessian(loss)(at)))
    in_numpy = data.objective(data.pack_survivors(), ONLY)
    monkeypatch.setattr(_steps, "_MOST_FOR_NUMPY", -1)
    compiled = data.objective(data.pack_survivors(), ONLY)
    for objective in (in_numpy, compiled):
        for params in (NEAR[0], [-50.0, 0, 0, 0], [50.0, 0, 0, 0]):
            for ours, theirs in zip(objective(np.array([params])), by_rows(jnp.array(params)), strict=True):
                assert np.isfinite(ours).all()
                assert_allclose(ours[0], theirs, rtol=1e-9, atol=1e-11 * max(np.abs(theirs).max(), 1))


@pytest.mark.parametrize("offset", [None, "log_size"])
def test_the_sample_is_near_and_once_balanced_is_exact_at_its_anchor(panel, offset):
    data = data_of(panel, offset=offset)
    whole, anchor = data.pack_survivors(), data.predictor.local(NEAR)
    sample = RowSample.draw(whole, np.tile(anchor.slopes, (len(panel.periods), 1)), unit=64)
    balanced = sample.balanced("exp", data.band, anchor, np.array([True]))

    def errors(params):
        exact, *others = (data.objective(tiles, ONLY)(params) for tiles in (whole, sample.tiles, balanced))
        return [np.abs(other.gradient - exact.gradient).max() / exact.hessian[0, 0, 0] for other in others]

    rough, at_anchor = errors(NEAR)
    assert 1e-4 < rough < 0.05
    assert at_anchor < 1e-12
    assert_allclose(*(data.objective(tiles, ONLY)(NEAR).hessian for tiles in (whole, balanced)), rtol=1e-10)
    rough, nearby = errors(NEAR + 0.05)
    assert nearby < rough / 50


def test_softplus_has_the_right_derivatives_at_zero():
    assert_allclose(
        [softplus(jnp.array(0.0)), jax.grad(softplus)(0.0), jax.hessian(softplus)(0.0)],
        [np.log(2), 0.5, 0.25],
    )
