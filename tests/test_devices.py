import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.intensity._models.standard import _model as _standard
from tests.peers import COVARIATES


def test_an_absent_gpu_is_an_error():
    if jax.default_backend() == "gpu":
        pytest.skip("This machine has a GPU.")
    with pytest.raises(jc.InputError, match="no gpu"), jc.use_devices("gpu"):
        pass


def test_a_small_memory_budget_means_batches_with_the_same_answers(panel, monkeypatch):
    model, sizes, estimate = jc.Intensity(COVARIATES), [], _standard.estimate
    whole = jc.fit_rolling(model, panel, 12)
    monkeypatch.setattr(
        _standard, "estimate", lambda *args, **named: sizes.append(len(args[4])) or estimate(*args, **named)
    )
    with jc.use_devices("cpu", memory=2e-4):
        batched = jc.fit_rolling(model, panel, 12)
    assert sizes == [13, 13]
    assert_allclose(batched.params, whole.params, rtol=0, atol=1e-9)


def figures():
    """25 windows, 5 and 7 starts, 7 histories and 2 firms: none divides by four."""
    shocks = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), starts=2)
    truth = shocks.with_params(dict(zip(shocks.names, [-0.5, -0.5, 2.0, -1.5, -0.3], strict=True)))
    panel = jc.simulate_panel(truth, obligors=400, periods=36, seed=0)
    rolling, fit = jc.fit_rolling(jc.Intensity(COVARIATES), panel, 12), jc.fit(shocks, panel)
    test = jc.bootstrap_likelihood_ratio(shocks, panel, replications=6, seed=0)
    switching = jc.regimes.SwitchingAR([0.5, 0.4], [1.0, 3.0], [0.1, 0.2], [2.0, 2.0])
    regimes = jc.regimes.fit(jc.regimes.simulate(switching, 166, seed=0).values[0], starts=7)
    prices = jc.merton.simulate_prices(2, 100, seed=0)
    firms = jc.merton.fit(
        jc.merton.Prices.from_frame(prices, obligor="obligor", date="date", equity="equity", debt="debt")
    )
    tables = [part for result in (rolling, fit, regimes) for part in (result.params, result.std_errors)]
    return np.concatenate([*tables, test.simulated, firms.params], axis=None)


@pytest.mark.slow
def test_four_devices_give_the_results_of_one(tmp_path):
    program = f"""
import numpy as np, jaxcredit as jc
from jaxcredit._core import _devices
from tests.test_devices import figures
with jc.use_devices("cpu") as devices:
    assert len(_devices.deal(np.arange(8)).sharding.device_set) == len(devices) == 4
    np.save({str(tmp_path / "four.npy")!r}, figures())
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})
    assert_allclose(np.load(tmp_path / "four.npy"), figures(), rtol=0, atol=1e-9, equal_nan=False)
