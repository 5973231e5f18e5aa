import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, stats

import jaxcredit as jc
from jaxcredit.cir import CIR

pytestmark = pytest.mark.usefixtures("x64")


def textbook(kappa, theta, sigma, x0, horizon, loading):
    """The logarithm of the printed formula, in enough digits that its cancellations do not matter."""
    kappa, sigma = kappa or mp.mpf("1e-45"), sigma or mp.mpf("1e-40")
    kappa, theta, sigma, x0, horizon, loading = map(mp.mpf, (kappa, theta, sigma, x0, horizon, loading))
    gamma = mp.sqrt(kappa**2 + 2 * sigma**2 * loading) or mp.mpf("1e-60")
    half = gamma * horizon / 2
    denominator = mp.re(mp.cosh(half) + kappa * mp.sinh(half) / gamma)
    slope = 2 * loading * mp.re(mp.sinh(half) / gamma) / denominator
    return 2 * kappa * theta / sigma**2 * (kappa * horizon / 2 - mp.log(denominator)) - slope * x0


def log_survival(point):
    kappa, theta, sigma, x0, horizon, loading = point
    return CIR(kappa, theta, sigma).log_survival(x0, horizon, loading)


@pytest.fixture(scope="module")
def extremes():
    """Points before their explosion, with our value and gradient at each."""
    grid = itertools.product(
        [0, 1e-12, 1e-4, 0.1, 0.999, 1.001, 50],
        [0.05],
        [0, 1e-10, 1e-4, 0.1, 0.5, 5],
        [0.03],
        [1e-9, 0.01, 1, 10, 1e4],
        [-30, -4.1, -0.5, -1e-9, 0, 1, 40],
    )
    points = np.array(list(grid), float)
    with jax.enable_x64():
        points = points[points[:, 4] < CIR(*points.T[:3]).explosion_horizon(points[:, 5])]
        return points, *map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(log_survival)))(points))


def test_survival_equals_quantlib():
    cases = [
        case
        for case in itertools.product([0.1, 0.5, 3], [0.005, 0.05], [0.02, 0.1], [0.001, 0.2], [0.25, 5, 30])
        if 2 * case[0] * case[1] > case[2] ** 2
    ]
    theirs = [ql.CoxIngersollRoss(x0, t, k, s).discountBond(0, T, x0) for k, t, s, x0, T in cases]
    kappa, theta, sigma, x0, horizon = np.array(cases).T
    np.testing.assert_allclose(CIR(kappa, theta, sigma).survival(x0, horizon), theirs, rtol=1e-10)


@pytest.mark.slow
def test_extremes_equal_mpmath(extremes):
    points, values, _ = extremes
    with mp.workdps(250):
        np.testing.assert_allclose(
            values, [float(textbook(*point)) for point in points], rtol=1e-12, atol=1e-30
        )


def test_gradients_are_finite_and_equal_mpmath(extremes):
    points, values, gradients = extremes
    assert np.isfinite(gradients).all()
    step = mp.mpf("1e-30")
    with mp.workdps(250):
        for point, value, gradient in list(zip(points, values, gradients, strict=True))[::11]:
            here = textbook(*point)
            moved = [[mp.mpf(x) + step * (i == j) for j, x in enumerate(point)] for i in range(6)]
            expected = [float((textbook(*there) - here) / step) for there in moved]
            np.testing.assert_allclose(gradient, expected, rtol=1e-8, atol=1e-11 * abs(value) + 1e-15)


def test_a_vanishing_volatility_gives_the_deterministic_answer():
    assert CIR(0.1, 0.05, 1e-10).survival(0.03, 10) == pytest.approx(0.68826875281405, abs=1e-13)


def test_a_negative_loading_follows_the_riccati_equation_up_to_its_explosion():
    process, loading = CIR(0.2, 0.04, 0.3), -2.0
    end = float(process.explosion_horizon(loading))

    def riccati(_, y):
        return [loading - 0.2 * y[0] - 0.3**2 * y[0] ** 2 / 2, y[0]]

    times = end * np.array([0.1, 0.5, 0.9, 0.999])
    slope, area = integrate.solve_ivp(riccati, (0, times[-1]), [0, 0], t_eval=times, rtol=1e-12, atol=1e-14).y
    assert slope[-1] < -1000
    expected = -0.03 * slope - 0.2 * 0.04 * area
    np.testing.assert_allclose(process.log_survival(0.03, times, loading), expected, rtol=1e-8)
    # The closed form turns finite again after a full turn, but the expectation does not.
    assert np.isposinf(process.survival(0.03, end * np.array([1.001, 1.5, 2.7, 100]), loading)).all()
    assert process.explosion_horizon(-0.2) == np.inf


def test_pd_and_intensity_are_inverses_at_any_horizon():
    process = CIR(0.5, 0.02, 0.3)
    x0, horizon = np.array([0, 1e-4, 0.02, 0.5])[:, None], np.array([1 / 365, 1, 30])
    back = process.intensity(process.default_probability(x0, horizon), horizon)
    np.testing.assert_allclose(back, np.broadcast_to(x0, (4, 3)), rtol=1e-10, atol=1e-15)
    assert (back >= 0).all()


@pytest.mark.parametrize(
    ("call", "value", "message"),
    [
        (lambda v: CIR(0.5, 0.02, 0.1).intensity(v), 1.2, "pd must be a probability"),
        (lambda v: CIR(0.5, 0.02, 0.1).intensity(v), np.nan, "pd must be a probability"),
        (lambda v: CIR(0.5, 0.02, 0.1).intensity(v), 1e-4, "No intensity gives a PD of 0.0001"),
        (lambda v: CIR(0.5, 0.02, v).survival(0.01, 1), -0.1, "sigma must be"),
        (lambda v: CIR(v, 0.02, 0.1).survival(0.01, 1), np.nan, "kappa must be"),
        (lambda v: CIR(0.5, 0.02, 0.1).survival(v, 1), -0.01, "x0 must be"),
        (lambda v: CIR(0.5, 0.02, 0.1).survival(0.01, v), -1.0, "horizon must be"),
        (lambda v: CIR(0.5, 0.02, 0.1).simulate(jax.random.key(0), v, [1.0]), -0.01, "x0 must be"),
    ],
)
def test_impossible_input_is_an_error_or_under_jit_nan(call, value, message):
    with pytest.raises(jc.InputError, match=message):
        call(value)
    assert np.isnan(jax.jit(call)(value)).all()


def test_mismatched_shapes_and_float32_are_refused():
    with pytest.raises(jc.InputError, match=r"x0 \(3,\)"):
        CIR([0.1, 0.2], 0.02, 0.1).survival([0.1, 0.2, 0.3], 1)
    with jax.enable_x64(False), pytest.raises(jc.JaxcreditError, match="jax_enable_x64"):
        CIR(0.1, 0.02, 0.1).survival(0.01, 1)


PATHS, TIMES = 10_000, np.arange(1, 21) / 4


def paths_of(kappa, theta, sigma, x0):
    return np.asarray(CIR(kappa, theta, sigma).simulate(jax.random.key(0), np.full(PATHS, x0), TIMES))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.5, 0.17, 0.05, 1e-3])
def test_draws_follow_the_noncentral_chi_square(sigma):
    paths = paths_of(0.1, 0.1, sigma, 0.1)
    for row in (0, -1):
        decay = np.exp(-0.1 * TIMES[row])
        scale = sigma**2 * (1 - decay) / 0.4
        law = stats.ncx2(0.04 / sigma**2, 0.1 * decay / scale, scale=scale)
        assert stats.kstest(paths[row], law.cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("params", [(0.1, 0.1, 0.5), (0, 0, 0.3)])
def test_simulated_survival_agrees_where_fellers_condition_fails(params):
    paths = np.vstack([np.full(PATHS, 0.1), paths_of(*params, 0.1)])
    discount = np.exp(-np.trapezoid(paths, dx=1 / 4, axis=0))
    assert paths.min() >= 0
    assert not CIR(*params).feller
    assert abs(discount.mean() - CIR(*params).survival(0.1, 5)) < 3.5 * stats.sem(discount)


@pytest.mark.parametrize("sigma", [0, 1e-12])
def test_paths_without_noise_follow_the_mean(sigma):
    expected = 0.05 - 0.02 * np.exp(-0.4 * TIMES)
    np.testing.assert_allclose(paths_of(0.4, 0.05, sigma, 0.03)[:, 0], expected, rtol=1e-10)


def test_paths_have_the_gradient_of_their_mean():
    def mean(theta):
        return CIR(0.5, theta, 0.1).simulate(jax.random.key(0), jnp.full(2000, 0.03), [2.0]).mean()

    assert jax.jit(jax.grad(mean))(0.05) == pytest.approx(1 - np.exp(-1), rel=0.02)
