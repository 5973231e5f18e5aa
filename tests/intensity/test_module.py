import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from tests.peers import glm

KEY = jax.random.key(0)
LINEAR = eqx.nn.Linear(2, "scalar", use_bias=False, key=KEY)


@pytest.fixture(scope="module")
def bent():
    """Simulated firms whose risk is high at both ends of x, and where x and z agree."""
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, 24_000))
    pds = -np.expm1(-np.exp(-4.2 + 1.2 * np.abs(x) + 0.8 * np.tanh(x * z) + 0.3 * z))
    rows = {"obligor": range(24_000), "period": 2001 + np.arange(24_000) // 3_000, "x": x, "z": z}
    return jc.Panel.from_frame(pd.DataFrame(rows).assign(event=random.binomial(1, pds)), frequency="year")


@pytest.mark.slow
def test_a_linear_module_trained_on_all_rows_equals_statsmodels(panel, frame):
    model = jc.ModuleIntensity(LINEAR, ["dtd", "tbill"], holdout=0, batch_size=2 * len(panel))
    fit = jc.fit(model, panel, optimizer=optax.lbfgs(), max_steps=30)
    peer = glm(frame, ["dtd", "tbill"])
    assert (fit.status, fit.n_params) == ("converged", 3)
    assert_allclose(fit.log_likelihood, peer.llf, rtol=1e-10)
    assert_allclose(
        fit.model.module.weight[0] / frame[["dtd", "tbill"]].std(ddof=0), peer.params[1:], rtol=1e-5
    )


@pytest.mark.optimised
def test_a_small_network_beats_the_linear_model_out_of_sample_on_a_bent_truth(bent):
    network = jc.ModuleIntensity(eqx.nn.MLP(2, "scalar", 8, 2, key=KEY), ["x", "z"], batch_size=256)
    rolled = [
        jc.fit_rolling(network, bent, 4, step=4, optimizer=optax.adam(0.01)),
        jc.fit_rolling(jc.Intensity(["x", "z"]), bent, 4, step=4),
    ]
    bends, straight = (jc.diagnostics.accuracy(one.predict(bent), bent).accuracy_ratio for one in rolled)
    assert bends > straight + 0.2
    assert (rolled[0].status == "converged").all()


@pytest.mark.slow
def test_reaching_max_steps_leaves_usable_estimates_and_no_errors(bent):
    fit = jc.fit(jc.ModuleIntensity(LINEAR, ["x", "z"], batch_size=64), bent, max_steps=10)
    assert (fit.status, fit.converged) == ("still_improving", True)
    assert fit.predict(bent)["pd"].between(0, 1).all()
    assert fit.std_errors.isna().all()
    assert "Standard errors: none" in fit.summary()
    with pytest.raises(jc.InputError, match="no standard errors"):
        fit.covariance  # noqa: B018


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (np.tanh, {}, "Expected an equinox module"),
        (eqx.nn.Linear(3, "scalar", key=KEY), {}, "must map an array of 2 numbers"),
        (eqx.nn.Linear(2, 2, key=KEY), {}, "to one number"),
        (LINEAR, {"optimizer": jc.optim.newton()}, "without a Hessian"),
    ],
)
def test_what_cannot_be_trained_is_refused(bent, module, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(jc.ModuleIntensity(module, ["x", "z"]), bent, **options)


@pytest.mark.slow
def test_loading_takes_the_weights_from_the_file_and_checks_the_module(bent, tmp_path):
    def network(width=3, activation=jax.nn.relu, seed=0):
        return eqx.nn.MLP(2, "scalar", width, 1, activation, key=jax.random.key(seed))

    fit = jc.fit(jc.ModuleIntensity(network(), ["x", "z"], batch_size=64), bent, max_steps=10)
    jc.save(fit, path := tmp_path / "network.fit")
    assert jc.load(path, like=network(seed=1)).predict(bent).equals(fit.predict(bent))
    wrong = [
        (None, "like="),
        (network(width=4), "other names"),
        (network(activation=jax.nn.tanh), "other prob"),
    ]
    for like, message in wrong:
        with pytest.raises(jc.InputError, match=message):
            jc.load(path, like=like)
