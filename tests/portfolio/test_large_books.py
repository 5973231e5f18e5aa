"""The kernel without a loop over obligors, against that loop in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcredit.portfolio import (
    ShockLayer,
    _arrange,
    _product,
    _series,
    loss_distribution,
    shortfall_contributions,
)
from tests.portfolio.enumeration import shock_states

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

OBLIGORS, POINTS = 500, 256
RANDOM = np.random.default_rng(0)
SIZES = RANDOM.lognormal(0, 1, OBLIGORS)
SAFE = RANDOM.uniform(0, 0.04, OBLIGORS)
SPREAD = -np.expm1(-RANDOM.lognormal(-4, 2, OBLIGORS))
COMMON = ShockLayer(0.1, RANDOM.uniform(0, 0.2, OBLIGORS))
GROUP = ShockLayer(np.array([0.1, 0.3, 0.5, 0.0]), SPREAD[::-1], RANDOM.choice([0, 1, 3], OBLIGORS))


@pytest.fixture(autouse=True)
def _transform_small_books_too(monkeypatch):
    monkeypatch.setattr(_arrange, "_CONVOLVED_POINTS", 0)


def one_by_one(pds, losses, points=POINTS):
    pmf = np.eye(1, points, dtype=np.longdouble)[0]
    for pd, loss in zip(pds.astype(np.longdouble), losses, strict=True):
        whole, rest = divmod(loss, 1)
        struck = pd * pmf
        pmf = pmf - struck
        for shift, share in ((int(whole), 1 - rest), (int(whole) + 1, rest)):
            pmf[shift:] += share * struck[: max(points - shift, 0)]
    return pmf.astype(float)


def only(count, pds):
    return np.where(np.arange(OBLIGORS) < count, pds, 0.0)


BOOKS = {
    "safe": (SAFE, SIZES),
    "spread": (SPREAD, 2 * SIZES),
    "any PD": (np.linspace(0, 1, OBLIGORS), SIZES / 3),
    "halves on the lattice": (only(40, 0.5), np.ceil(SIZES)),
    "certain, between points": (only(30, 1.0), np.floor(SIZES) + 0.5),
    "at the limit of the series": (np.full(OBLIGORS, 0.097), np.ones(OBLIGORS)),
    "every fifth point": (SPREAD / 2, 5 * np.ceil(SIZES / 2)),
    "all but impossible": (1e-9 * SAFE, 20 * SIZES),
    "mostly beyond the lattice": (SPREAD, 12 * SIZES),
    "names beyond the lattice": (SPREAD, np.where(SIZES > 8, 1e12, SIZES)),
    "safe names that would wrap round": (SAFE / 5, np.linspace(200, 255, OBLIGORS)),
    "risky names that would wrap round": (only(9, 0.3), np.linspace(100, 5000, OBLIGORS)),
}


@pytest.mark.parametrize(("pds", "losses"), BOOKS.values(), ids=BOOKS)
def test_every_tail_probability_is_accurate(pds, losses):
    found, pmf = loss_distribution(pds, losses, unit=1.0, points=POINTS), one_by_one(pds, losses)
    assert_allclose(found.tail(np.arange(1.0, POINTS)), 1 - pmf.cumsum()[:-1], rtol=0, atol=3e-14)
    assert found.pmf.min() >= 0


@pytest.mark.parametrize("pd", [0.002, 0.3])
def test_fifty_thousand_equal_loans_are_binomial(pd):
    """Equal loans all round the same way, so the bar is the error of adding them one by one in float64."""
    loans, counts, chance = 50_000, np.arange(2047, dtype=np.longdouble), np.longdouble(pd) / 8
    ratios = np.append(
        np.exp(loans * np.log1p(-chance)), (loans - counts) / (counts + 1) * chance / (1 - chance)
    )
    exact = ratios.cumprod().cumsum()
    plain = np.eye(1, 2048)[0]
    for _ in range(loans):
        plain = np.convolve(plain, [1 - pd / 8, pd / 8])[:-1]
    found = loss_distribution(np.full(loans, pd), np.full(loans, 0.125), unit=1.0, points=2048)
    assert np.abs(np.asarray(found.pmf).cumsum() - exact).max() < np.abs(plain.cumsum() - exact).max()


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_shock_layers_are_mixed_exactly(device, monkeypatch):
    """With a GPU's step sizes too."""
    monkeypatch.setattr(_arrange, "platform", lambda: device)
    found = loss_distribution(SAFE, SIZES, COMMON, GROUP, unit=1.0, points=POINTS)
    pmf = sum(weight * one_by_one(pds, SIZES) for weight, pds in shock_states(SAFE, COMMON, GROUP) if weight)
    assert_allclose(found.pmf.cumsum(), pmf.cumsum(), rtol=0, atol=2e-14)


@pytest.mark.parametrize("sizes", [SIZES, SIZES.round()], ids=["between points", "on points"])
def test_slopes_and_contributions_equal_those_of_the_convolution(sizes, monkeypatch):
    def shortfall(pds, losses, common, arrival, impact):
        group = ShockLayer(arrival, impact, GROUP.group)
        return loss_distribution(pds, losses, common, group, unit=1.0, points=POINTS).expected_shortfall(0.99)

    pds = np.concatenate([[0.0, 0.5, 1.0, 0.001], SPREAD[4:]])
    losses = np.concatenate([[2.5, 3.0, 1.5, 900.0, 0.0], sizes[5:]])
    inputs = pds, losses, COMMON, GROUP.probability, GROUP.impact

    def results():
        slopes = jax.grad(shortfall, range(5))(*inputs)
        parts = shortfall_contributions(pds, losses, COMMON, GROUP, level=0.99, unit=1.0, points=POINTS)
        return jax.tree.leaves((slopes, parts))

    transformed = results()
    move = 1e-7 * np.random.default_rng(1).random((2, OBLIGORS)) * [pds * (1 - pds), losses % 1]
    up, down = (shortfall(*np.array([pds, losses]) + sign * move, *inputs[2:]) for sign in (1, -1))
    assert_allclose((transformed[:2] * move).sum(), (up - down) / 2, rtol=1e-5)
    monkeypatch.setattr(_arrange, "_CONVOLVED_POINTS", 2**30)
    for ours, convolved in zip(transformed, results(), strict=True):
        assert_allclose(ours, convolved, rtol=1e-9, atol=1e-9)


def test_a_batch_is_the_same_eagerly_compiled_and_mapped(monkeypatch):
    monkeypatch.setattr(_arrange, "_LANES", 1)
    pds = np.linspace(0.1, 1, 10).reshape(2, 5, 1) * SPREAD[None, None]

    def pmf(pds):
        return loss_distribution(pds, SIZES, unit=1.0, points=POINTS).pmf

    expected = np.apply_along_axis(one_by_one, -1, pds, SIZES)
    for found in (pmf(pds), jax.jit(pmf)(pds), jax.vmap(pmf)(pds[1])):
        assert_allclose(found, expected[-1] if found.ndim == 2 else expected, rtol=0, atol=1e-14)
    assert jnp.isnan(jax.jit(pmf)(pds * np.where(SIZES > 9, np.nan, 1.0)[None, None])).all()


def test_a_book_of_a_new_size_compiles_nothing(compilations):
    loss_distribution(SAFE, SIZES, unit=1.0, points=POINTS)
    compilations.clear()
    loss_distribution(SAFE[:300], SIZES[:300], unit=0.7, points=POINTS)
    assert not compilations


@pytest.mark.parametrize("obligors", [500, 16_000])
def test_a_gpu_takes_a_few_steps_however_many_obligors(obligors, monkeypatch):
    steps = []

    def counting(function):
        def counted(*arguments):
            jax.debug.callback(lambda: steps.append(function))
            return function(*arguments)

        return counted

    monkeypatch.setattr(_arrange, "platform", lambda: "gpu")
    monkeypatch.setattr(_series, "_step_of", counting(_series._step_of))
    monkeypatch.setattr(_product, "_members", counting(_product._members))
    pds, losses = np.resize(SPREAD, obligors), np.resize(SIZES, obligors) * OBLIGORS / obligors
    # A lattice of its own, so that the kernel is traced again.
    found = jax.block_until_ready(loss_distribution(pds, losses, unit=1.0, points=POINTS - 1))
    jax.effects_barrier()
    assert found.truncated_mass < 1e-6
    assert 0 < len(steps) <= 12


def test_a_gpus_kernel_and_its_gradient_lower_for_cuda(monkeypatch):
    def shortfall(pds):
        return loss_distribution(pds, SIZES, COMMON, GROUP, unit=1.0, points=POINTS).expected_shortfall(0.99)

    monkeypatch.setattr(_arrange, "platform", lambda: "gpu")
    lowered = jax.jit(jax.grad(shortfall)).trace(SAFE).lower(lowering_platforms=("cuda",))
    assert "stablehlo.fft" in lowered.as_text()
