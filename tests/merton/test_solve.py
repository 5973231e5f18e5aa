import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import jaxcredit as jc
from jaxcredit.merton import default_point, solve

pytestmark = pytest.mark.usefixtures("x64")

EQUITY, EQUITY_VOL = 45.63363370957471, 0.7306450094667433


@pytest.mark.parametrize("unit", [1e-9, 1, 1e15])
def test_a_known_firm_is_found_in_any_unit_of_money(unit):
    found = solve(EQUITY * unit, EQUITY_VOL, 100 * unit, 0.05)
    np.testing.assert_allclose([found.assets / unit, found.asset_vol], [140, 0.25], rtol=1e-12)
    np.testing.assert_allclose(found.pd, 0.0776745, atol=5e-8)
    assert found.status == "converged"


def test_both_distances_and_the_likelihood_indicator():
    found = solve(EQUITY, EQUITY_VOL, 100, 0.05, drift=0.1)
    distance, simple = (np.log(1.4) + 0.1 - 0.25**2 / 2) / 0.25, (1 - 1 / 1.4) / 0.25
    np.testing.assert_allclose([found.distance_to_default, found.simple_distance], [distance, simple])
    np.testing.assert_allclose([found.pd, found.default_likelihood], stats.norm.sf([distance, simple]))


def test_quantlibs_calls_are_inverted():
    cases = np.array(list(itertools.product([70, 105, 400], [0.15, 0.8], [-0.01, 0.08], [0.5, 10])))
    equity, equity_vol = [], []
    for assets, vol, rate, years in cases:
        payoff, discount = ql.PlainVanillaPayoff(ql.Option.Call, 100), np.exp(-rate * years)
        call = ql.BlackCalculator(payoff, assets / discount, vol * np.sqrt(years), discount)
        equity.append(call.value())
        equity_vol.append(vol * call.elasticity(assets))
    found = solve(equity, equity_vol, 100, cases[:, 2], cases[:, 3])
    np.testing.assert_allclose([found.assets, found.asset_vol], cases.T[:2], rtol=1e-8)


def test_both_equations_hold_from_deep_distress_to_almost_no_debt():
    ratios = [1e-6, 1e-4, 1e-2, 0.3, 1, 30, 1e6, 1e12]
    equity, equity_vol = np.array(list(itertools.product(ratios, [1e-4, 0.05, 0.5, 1, 2, 5, 12]))).T
    found = solve(equity, equity_vol, 1, 0.05)
    assert found.converged.all()
    with mp.workdps(40):
        for row in np.stack([equity, equity_vol, found.assets, found.asset_vol], 1):
            value, value_vol, assets, vol = map(mp.mpf, row)
            d1 = (mp.log(assets) + mp.mpf(0.05)) / vol + vol / 2
            assert abs((assets * mp.ncdf(d1) - mp.exp(-0.05) * mp.ncdf(d1 - vol)) / value - 1) < 1e-8
            assert abs(vol * assets * mp.ncdf(d1) / (value * value_vol) - 1) < 1e-8


def test_a_large_batch_is_inverted_in_its_own_shape():
    random = np.random.default_rng(0)
    assets, vol = random.uniform(0.8, 20, (3, 401)), random.uniform(0.1, 1, (3, 401))
    d1 = np.log(assets) / vol + vol / 2
    equity = assets * stats.norm.cdf(d1) - stats.norm.cdf(d1 - vol)
    found = solve(equity, vol * assets * stats.norm.cdf(d1) / equity, 1, 0)
    np.testing.assert_allclose([found.assets, found.asset_vol], [assets, vol], rtol=1e-11)


def test_a_firm_without_debt_cannot_default():
    found = solve(50, 0.3, 0, 0.05)
    np.testing.assert_allclose([found.assets, found.asset_vol], [50, 0.3], rtol=1e-13)
    assert (found.pd, found.distance_to_default, found.status) == (0, np.inf, "converged")


FIRMS = {
    "converged": [(EQUITY, EQUITY_VOL, 100, 0.05, 1), (50, 0.3, 0, 0.05, 1)],
    "flat_prices": [(50, 0, 100, 0.05, 1)],
    "not_solved": [(1e-12, 0.5, 100, 0.05, 1)],
    "invalid_input": [
        (-5, 0.3, 100, 0.05, 1),
        (0, 0.3, 100, 0.05, 1),
        (np.nan, 0.3, 100, 0.05, 1),
        (50, -0.3, 100, 0.05, 1),
        (50, 0.3, -100, 0.05, 1),
        (50, 0.3, np.inf, 0.05, 1),
        (50, 0.3, 100, np.nan, 1),
        (50, 0.3, 100, 0.05, 0),
    ],
}
MIXED = np.concatenate(list(FIRMS.values())).T


def test_an_impossible_firm_gets_a_status_and_no_number_also_under_jit():
    for found in (solve(*MIXED), jax.jit(jax.vmap(solve))(*MIXED)):
        assert found.status.tolist() == [status for status, firms in FIRMS.items() for _ in firms]
        names = "assets", "asset_vol", "distance_to_default", "simple_distance", "pd", "default_likelihood"
        assert np.isnan([getattr(found, name)[2:] for name in names]).all()
        np.testing.assert_allclose(found.assets[:2], [140, 50])


@pytest.mark.slow
def test_failed_firms_do_not_spoil_a_shared_gradient():
    def total(shift):
        return jnp.nansum(solve(*MIXED[:3], MIXED[3] + shift, MIXED[4], drift=0.08).pd)

    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-6)


def test_first_and_second_derivatives_equal_finite_differences():
    def outputs(point):
        found = solve(*point)
        return jnp.stack([found.assets, found.asset_vol, found.pd])

    first, second = jax.jit(jax.jacrev(outputs)), jax.jit(jax.jacfwd(jax.jacfwd(outputs)))
    for point in np.array([[EQUITY, EQUITY_VOL, 100, 0.05, 1], [0.01, 2, 100, 0.05, 1]]):
        for function, derivative in ((outputs, first), (first, second)):
            changes = [
                (function(point + step) - function(point - step)) / 2e-3 for step in 1e-3 * np.diag(point)
            ]
            np.testing.assert_allclose(
                np.asarray(derivative(point)) * point, np.stack(changes, -1), 1e-4, 1e-6
            )


def test_the_papers_filters():
    equity, equity_vol = [EQUITY, 2, 100, 1000], [EQUITY_VOL, 0.5, 0.0015, 6]
    assert solve(equity, equity_vol, 100, 0.0).converged.all()
    assert (
        solve(equity, equity_vol, 100, 0.0, filters=True).status.tolist() == ["converged"] + ["filtered"] * 3
    )


def test_the_default_point():
    np.testing.assert_array_equal(default_point([10, -1], 40, 100, 0.25), [55, np.nan])


def test_mismatched_shapes_and_float32_are_refused():
    with pytest.raises(jc.InputError, match="broadcast"):
        solve([1, 2], [0.1, 0.2, 0.3], 1, 0.0)
    with jax.enable_x64(False), pytest.raises(jc.JaxcreditError, match="jax_enable_x64"):
        solve(1, 0.2, 1, 0.0)
