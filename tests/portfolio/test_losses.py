import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.portfolio import ShockLayer, _arrange, loss_distribution, mixture, shortfall_contributions
from jaxcredit.portfolio._bound import upper_bound
from tests.portfolio.differences import central_differences
from tests.portfolio.enumeration import outcomes, portfolio

pytestmark = pytest.mark.usefixtures("x64")

LOSSES = np.array([0.3, 1.2, 0.0, 2.1, 0.9, 0.9, 3.0])
LATTICE = {"unit": 0.3, "points": 40}
PDS, COMMON, GROUP = portfolio(scale=0.2)


def worst(loss, probability, level):
    """Each outcome's weight in expected shortfall. Outcomes that tie share the edge alike."""
    loss = loss.round(9)
    above, tied = (
        (compare(loss[None], loss[:, None]) * probability).sum(1) for compare in (np.greater, np.equal)
    )
    return probability * np.clip((1 - level - above) / tied, 0, 1) / (1 - level)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layers", [(None, None), (COMMON, None), (COMMON, GROUP)], ids=["own", "common", "all"]
)
def test_every_figure_equals_enumeration(layers):
    defaults, probability = outcomes(PDS, *layers)
    loss, found = defaults @ LOSSES, loss_distribution(PDS, LOSSES, *layers, **LATTICE)
    weights = worst(loss, probability, 0.95)
    assert_allclose(found.pmf, np.bincount(np.round(loss / 0.3).astype(int), probability, 40), rtol=1e-12)
    assert found.rounding_error == 0
    assert_allclose(found.expected_loss, probability @ loss, rtol=1e-12)
    assert_allclose(found.tail(2.1), probability[loss > 2.05].sum(), rtol=1e-12)
    assert_allclose(found.value_at_risk(0.95), loss[weights > 0].min(), rtol=1e-12)
    assert_allclose(found.expected_shortfall(0.95), weights @ loss, rtol=1e-12)
    assert_allclose(found.tranche_loss(1.0, 2.5), probability @ np.clip(loss - 1, 0, 1.5), rtol=1e-12)
    contributions = shortfall_contributions(PDS, LOSSES, *layers, level=0.95, **LATTICE)
    assert_allclose(contributions, weights @ defaults * LOSSES, rtol=1e-11, atol=1e-14)


def test_a_short_lattice_gives_what_it_can_and_refuses_the_rest():
    losses = np.append(LOSSES[:-1], 50.0)
    pds = np.append(PDS[:-1], 0.01)
    defaults, probability = outcomes(pds)
    loss, found = defaults @ losses, loss_distribution(pds, losses, **LATTICE)
    assert_allclose(found.truncated_mass, 0.01, rtol=1e-12)
    assert_allclose(found.expected_shortfall(0.95), worst(loss, probability, 0.95) @ loss, rtol=1e-12)
    assert_allclose(found.tranche_loss(2.0, 100.0), probability @ np.maximum(loss - 2, 0), rtol=1e-12)
    for figure in (found.value_at_risk, found.expected_shortfall):
        with pytest.raises(
            jc.InputError, match=r"too short for the quantile at 0\.995.*Raise unit or points"
        ):
            figure(0.995)
    with pytest.raises(jc.InputError, match="too short for a loss of 20"):
        found.tail(20.0)
    with pytest.raises(jc.InputError, match="too short for a tranche up to 20"):
        found.tranche_loss(2.0, 20.0)
    assert np.isnan(jax.jit(lambda found: found.expected_shortfall(0.995))(found))


@pytest.mark.slow
def test_rounding_keeps_the_mean_and_adds_the_reported_variance():
    losses, grid = LOSSES + 0.071, 0.3 * np.arange(40)
    defaults, probability = outcomes(PDS, COMMON, GROUP)
    loss, found = defaults @ losses, loss_distribution(PDS, losses, COMMON, GROUP, **LATTICE)
    assert_allclose(found.pmf @ grid, probability @ loss, rtol=1e-12)
    assert_allclose(found.pmf @ grid**2 - probability @ loss**2, found.rounding_error**2, rtol=1e-10)
    excess = found.expected_shortfall(0.95) - worst(loss, probability, 0.95) @ loss
    assert 0 < excess < found.rounding_error
    contributions = shortfall_contributions(PDS, losses, COMMON, GROUP, level=0.95, **LATTICE)
    assert_allclose(contributions.sum(), found.expected_shortfall(0.95), rtol=1e-12)


def test_scenarios_mix():
    pds, weights = portfolio(batch=(3,))[0], np.array([0.2, 0.5, 0.3])
    defaults, probability = outcomes(pds[0])[0], weights @ [outcomes(own)[1] for own in pds]
    tail = worst(defaults @ LOSSES, probability, 0.9)
    # So many points that the scenarios go in two chunks, of which the second is padded.
    lattice = {"unit": 0.3, "points": 2000}
    found = mixture(loss_distribution(pds, LOSSES, **lattice), weights)
    assert_allclose(found.expected_shortfall(0.9), tail @ defaults @ LOSSES, rtol=1e-12)
    contributions = shortfall_contributions(pds, LOSSES, level=0.9, weights=weights, **lattice)
    assert_allclose(contributions, tail @ defaults * LOSSES, rtol=1e-11, atol=1e-14)


@pytest.mark.slow
def test_a_large_portfolio_agrees_with_simulation():
    pds, common, group = portfolio(1000, scale=0.04)
    random, draws = np.random.default_rng(0), 20_000
    losses = random.lognormal(size=1000)
    reach = upper_bound(pds, common, group, 1e-9, losses=losses)
    found = loss_distribution(pds, losses, common, group, unit=reach / 2047, points=2048)
    assert found.truncated_mass < 1e-9 < found.tail(0.7 * reach)
    struck = (random.random((draws, 1)) < common.probability) * common.impact
    survival = (1 - struck) * (
        1 - (random.random((draws, 4)) < group.probability)[:, group.group] * group.impact
    )
    loss = (random.random((draws, 1000)) > survival * (1 - pds)) @ losses
    for amount in found.value_at_risk(np.array([0.1, 0.5, 0.9, 0.99])).tolist():
        sample = np.maximum(loss - amount, 0)
        assert abs(found.tranche_loss(amount, 1e6) - sample.mean()) < 3.5 * sample.std() / draws**0.5


@pytest.mark.slow
@pytest.mark.parametrize("tiny_points", [0, _arrange._TINY_POINTS], ids=["in three parts", "in one"])
def test_gradients_equal_central_differences(tiny_points, monkeypatch):
    monkeypatch.setattr(_arrange, "_TINY_POINTS", tiny_points)

    @jax.jit
    def figures(inputs):
        pds, common, group, losses, arrival = inputs
        layers = ShockLayer(arrival[0], common), ShockLayer(arrival[1:5], group, GROUP.group)
        found = loss_distribution(pds, losses, *layers, unit=0.3, points=24)
        return jnp.stack([found.expected_shortfall(0.95), found.tail(3.0), found.tranche_loss(1.0, 2.5)])

    inputs = np.stack([PDS, COMMON.impact, GROUP.impact, LOSSES + 0.071, np.linspace(0.1, 0.4, 7)])
    slopes = np.moveaxis(jax.jit(jax.jacrev(figures))(inputs), 0, -1)
    assert_allclose(slopes, central_differences(figures, inputs), rtol=1e-5, atol=1e-8)


def test_certain_and_impossible_defaults_have_finite_gradients():
    def shortfall(pds):
        return loss_distribution(pds, LOSSES, **LATTICE).expected_shortfall(0.9)

    pds = np.array([1.0, 0.0, 0.3, 0.5, 0.2, 0.1, 0.25])
    inwards = 1e-7 * np.array([-1, 1, 0, 0, 0, 0, 0])
    assert_allclose(jax.grad(shortfall)(pds) @ inwards, shortfall(pds + inwards) - shortfall(pds), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: loss_distribution(PDS, -LOSSES, **LATTICE), r"losses must .* not -0.3 at index \[0\]"),
        (lambda: loss_distribution(PDS, LOSSES[1:], **LATTICE), r"losses must have the shape \(7,\)"),
        (lambda: loss_distribution(PDS, LOSSES, unit=0), "unit must be a finite number above 0"),
        (lambda: loss_distribution(PDS, LOSSES, unit=1, points=10**9), "JAXCREDIT_MAX_LATTICE"),
        (lambda: loss_distribution(PDS, LOSSES, **LATTICE).tranche_loss(2, 1), "below its detachment"),
        (lambda: mixture(loss_distribution(PDS, LOSSES, **LATTICE), [1.0]), "needs a batch"),
        (lambda: shortfall_contributions([PDS], LOSSES, level=0.9, weights=[0.5], **LATTICE), "add up to 1"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_batch_too_large_to_checkpoint_gives_the_same_gradient(monkeypatch):
    monkeypatch.setattr(_arrange, "_TINY_POINTS", 0)
    pds, common, group = portfolio(batch=(3,))
    group = ShockLayer(group.probability, group.impact, GROUP.group)

    def slopes(points):
        def shortfall(losses):
            found = loss_distribution(pds, losses, common, group, unit=0.3, points=points)
            return found.expected_shortfall(0.9).sum()

        return jax.jit(jax.grad(shortfall))(LOSSES + 0.071)

    kept = slopes(40)
    monkeypatch.setattr("jaxcredit.portfolio._lattice._KEPT_POINTS", 0)
    assert_allclose(slopes(1001), kept, rtol=1e-10)
