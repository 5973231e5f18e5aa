import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.optim._covariance import inverse_information
from jaxcredit.optim._solve import by_autodiff, solve
from jaxcredit.optim._status import statuses

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(point, shift):
    """Its minimum is at (shift, shift²)."""
    return (shift - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2


def minimise(objective, starts, data=None, **options):
    starts = jnp.array(starts, float)
    data = jnp.ones(len(starts)) if data is None else jnp.array(data, float)
    return jax.jit(lambda: solve(by_autodiff(objective, data), starts, **options))()


SEARCHING_NEWTON = optax.chain(jc.optim.newton(), optax.scale_by_zoom_linesearch(15))


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        jc.optim.newton(),
        optax.lbfgs(),
        SEARCHING_NEWTON,
        optax.chain(jc.optim.newton(), optax.scale_by_backtracking_linesearch(15)),
        optax.named_chain(("step", optax.inject_hyperparams(jc.optim.newton, "convex")(radius=1.0))),
        optax.apply_if_finite(optax.chain(jc.optim.newton(), optax.clip(0.5)), 3),
    ],
)
def test_each_member_finds_its_own_minimum(optimizer):
    solution = minimise(rosenbrock, [[-1.2, 1], [0, 3], [5, 5]], [1, 2, -1], optimizer=optimizer)
    assert list(statuses(solution.status)) == ["converged"] * 3
    assert_allclose(solution.params, [[1, 1], [2, 4], [-1, 1]], atol=1e-8)


def test_newton_is_a_plain_optax_transformation_on_pytrees():
    optimizer, params = jc.optim.newton(), {"a": jnp.array(1.0), "b": jnp.array([0.5])}
    gradient = {"a": jnp.array(2.0), "b": jnp.array([2.0])}  # of a² + 2b²
    updates, _ = optimizer.update(
        gradient, optimizer.init(params), params, value=1.5, hessian=jnp.diag(jnp.array([2.0, 4.0]))
    )
    assert_allclose(jax.flatten_util.ravel_pytree(optax.apply_updates(params, updates))[0], 0, atol=1e-15)
    with pytest.raises(jc.InputError, match="hessian"):
        optimizer.update(gradient, optimizer.init(params), params)


def test_damping_saves_a_case_where_plain_newton_diverges():
    solution = minimise(lambda x, _: jnp.sqrt(1 + x[0] ** 2), [[30.0]], convex=True)
    assert_allclose(solution.params, 0, atol=1e-10)


def test_an_error_inside_an_optimiser_is_not_hidden():
    def update(gradient, state, params, **offered):
        if "hessian" in offered:
            raise TypeError("the user's own mistake")
        return -gradient / 1000, state

    with pytest.raises(TypeError, match="own mistake"):
        minimise(rosenbrock, [[0, 0]], optimizer=optax.GradientTransformationExtraArgs(lambda _: (), update))


@pytest.mark.slow
def test_a_chain_fits_a_model(panel):
    model = jc.Intensity(["dtd"])
    assert_allclose(
        jc.fit(model, panel, optimizer=SEARCHING_NEWTON).params, jc.fit(model, panel).params, 1e-6
    )


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [("adam", "not 'adam'"), (optax.adam, "not adam itself"), (optax.MultiSteps, "Call it"), ({}, "not {}")],
)
def test_what_is_no_optimiser_is_refused(panel, optimizer, words):
    model = jc.Intensity(["dtd"])
    for call, arguments in [
        (jc.fit, (model, panel)),
        (jc.fit_rolling, (model, panel, 12)),
        (jc.regimes.fit, (np.arange(50.0),)),
        (jc.regimes.fit_rolling, (np.arange(50.0), 30)),
        (jc.regimes.fit_counts, (panel.to_frame(),)),
    ]:
        with pytest.raises(jc.InputError, match=words):
            call(*arguments, optimizer=optimizer)


@pytest.mark.parametrize("optimizer", [None, optax.chain(jc.optim.newton(), optax.identity())])
def test_a_step_into_nan_is_taken_back(optimizer):
    solution = minimise(lambda x, _: x[0] - jnp.log(x[0]) / 100, [[1.5]], convex=True, optimizer=optimizer)
    assert_allclose(solution.params, 0.01, rtol=1e-9)


@pytest.mark.parametrize(
    ("objective", "start", "options", "status"),
    [
        (lambda x, _: jnp.exp(x[0]) + x[1] ** 2, [0, 1], {}, "no_finite_estimate"),
        (lambda x, _: jnp.log(x[0]) + x[1] ** 2, [-1, 1], {}, "not_finite"),
        (lambda x, _: x[0] ** 2 - x[1] ** 2, [1, 0], {}, "not_an_optimum"),
        (rosenbrock, [-1.2, 1], {"max_steps": 3}, "max_steps"),
        (rosenbrock, [-1.2, 1], {"optimizer": optax.sgd(10.0)}, "not_finite"),
    ],
)
def test_failures_have_their_status(objective, start, options, status):
    assert statuses(minimise(objective, [start], **options).status)[0] == status


def test_a_failing_member_leaves_the_others_alone():
    solution = minimise(rosenbrock, [[0, 0], [0, 0]], [np.nan, 1])
    assert list(statuses(solution.status)) == ["not_finite", "converged"]
    assert_allclose(solution.params[1], 1)


def test_inverse_information_blanks_only_the_bad_matrices():
    inverses = inverse_information([[[1e-12, 0], [0, 4]], [[1, 2], [2, 1]], [[1, np.nan], [0, 1]]])
    assert_allclose(inverses[0], [[1e12, 0], [0, 0.25]])
    assert np.isnan(inverses[1:]).all()


@pytest.mark.parametrize("convex", [True, False])
def test_the_cpu_factorises_one_matrix_at_a_time(convex):
    """Two large batches at once can hang jaxlib, so none may reach LAPACK."""
    run = jax.jit(lambda starts: solve(by_autodiff(rosenbrock, jnp.ones(7)), starts, convex=convex))
    module = run.trace(jnp.zeros((7, 2))).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in module.splitlines() if "@lapack" in line]
    assert calls
    assert [call for call in calls if "tensor<7x" in call] == []


@pytest.mark.slow
def test_a_batch_of_newton_steps_can_be_differentiated():
    optimizer, start = jc.optim.newton(convex=True), jnp.zeros(1)

    def step(curvature):
        """It is −1 / curvature."""
        hessian = curvature * jnp.eye(1)
        return optimizer.update(jnp.ones(1), optimizer.init(start), start, value=0.0, hessian=hessian)[0][0]

    slopes = jax.grad(lambda curvatures: jax.vmap(step)(curvatures).sum())(jnp.array([2.0, 4.0]))
    assert_allclose(slopes, [1 / 4, 1 / 16])
