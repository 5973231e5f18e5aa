"""The compiled kernels, which small panels never reach by themselves: in a CPU's steps, and in a GPU's."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.intensity._engine import _calls, _steps
from tests.peers import COVARIATES, as_panel

pytestmark = pytest.mark.slow

SHOCKS = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), jc.Shock([], []), starts=1, ridge=1)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Call it to take a GPU's steps from then on. It gives a dict that gathers each kernel's first calls."""

    def switch():
        calls, compiled = {}, _calls._compiled

        def recording(function, static, *options):
            kernel = compiled(function, static, *options)

            def call(*arguments):
                shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments[static:]))
                calls.setdefault((kernel, arguments[:static], shapes), arguments)
                return kernel(*arguments)

            return call

        monkeypatch.setattr(_steps, "_device_kind", lambda: "gpu")
        monkeypatch.setattr(_calls, "_compiled", recording)
        return calls

    return switch


def assert_lowers_for_cuda(calls):
    with jax.enable_x64():
        for (kernel, *_), arguments in calls.items():
            module = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
            assert not re.search(r"custom_call @[\w.]*(callback|lapack)", module)
            # A GPU may round the factors of a float32 product to ten bits, unless it is told not to.
            rough = [line for line in module.splitlines() if "dot_general" in line and "xf32>" in line]
            assert all("HIGHEST" in line for line in rough)


@pytest.fixture(scope="module")
def sampled_panel():
    truth = jc.simulated_truth().with_params({"intercept": -1.2})
    frame = jc.simulate_panel(truth, obligors=1_200, periods=16, seed=0).to_frame()
    assert frame.groupby("period").size().min() > 512
    return as_panel(frame.assign(w=np.arange(len(frame)) % 3, vendor=0.1 * frame["rating"]), weight="w")


@pytest.mark.parametrize(
    ("cov", "options"),
    [
        ("robust", {"link": "softplus"}),
        ("obligor", {"timing": "continuous", "baseline": jc.Baseline.intra_month(), "offset": "vendor"}),
    ],
)
def test_a_gpus_steps_give_numpys_answers_and_lower_for_cuda(sampled_panel, as_on_a_gpu, cov, options):
    model = jc.Intensity(COVARIATES, **options)
    in_numpy = jc.fit_rolling(model, sampled_panel, 10, cov=cov)
    calls = as_on_a_gpu()
    compiled = jc.fit_rolling(model, sampled_panel, 10, cov=cov)
    assert_allclose(compiled.params, in_numpy.params, rtol=0, atol=1e-9)
    assert_allclose(compiled.std_errors, in_numpy.std_errors, rtol=1e-7)
    assert any(getattr(arguments[0], "rough", False) for arguments in calls.values())
    assert_lowers_for_cuda(calls)


@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_so_do_the_hierarchical_models(as_on_a_gpu):
    truth = SHOCKS.with_params(pd.Series([-1.5, -0.5, 2.0, -1.5, -0.3, 1.0, -2.0], SHOCKS.names))
    panel = jc.simulate_panel(truth, obligors=300, periods=30, seed=0)
    in_numpy = jc.fit(SHOCKS, panel, "period")
    calls = as_on_a_gpu()
    compiled = jc.fit(SHOCKS, panel, "period")
    assert in_numpy.params.notna().all()
    assert_allclose(compiled.params, in_numpy.params, rtol=0, atol=1e-8)
    assert_allclose(compiled.std_errors, in_numpy.std_errors, rtol=1e-5)
    assert "_mixture" in {kernel.__name__ for kernel, *_ in calls}
    assert_lowers_for_cuda(calls)


def test_a_gpus_steps_obey_the_memory_budget_with_many_covariates(as_on_a_gpu):
    random, names = np.random.default_rng(0), [f"x{number}" for number in range(30)]
    frame = pd.DataFrame(random.normal(size=(12_000, 30)), columns=names)
    frame["obligor"], frame["period"] = np.divmod(np.arange(len(frame)), 30)
    frame["period"] += 1990
    frame["event"] = 0
    frame.loc[frame["period"] - 1990 == frame["obligor"] % 30, "event"] = 1
    panel, budget = jc.Panel.from_frame(frame, after_default="keep_first"), 0.02
    calls = as_on_a_gpu()
    with jc.use_devices("cpu", memory=budget), jax.enable_x64():
        jc.fit_rolling(jc.Intensity(names), panel, 20, cov="obligor")
        used = [
            kernel.lower(*arguments).compile().memory_analysis() for (kernel, *_), arguments in calls.items()
        ]
    assert used
    assert max(part.temp_size_in_bytes + part.output_size_in_bytes for part in used) < budget * 1e9 / 2


def test_small_panels_compile_nothing(panel, compilations):
    for covariates in (["dtd"], COVARIATES, ["dtd", "rating", "sector"]):
        jc.fit(jc.Intensity(covariates), panel, "obligor")
        jc.fit_rolling(jc.Intensity(covariates, "softplus", "continuous"), panel, 24, cov="robust")
    jc.fit(jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"])), panel, throw=False)
    assert compilations == []


def test_other_windows_and_covariates_shared_in_a_period_compile_nothing_new(
    panel, compilations, monkeypatch
):
    monkeypatch.setattr(_steps, "_MOST_FOR_NUMPY", -1)
    monkeypatch.setattr(_steps, "_COMPILED_BLOCKS", np.array([8]))
    jc.fit_rolling(jc.Intensity(COVARIATES), panel, 12)
    assert compilations
    compilations.clear()
    jc.fit_rolling(jc.Intensity(["log_size", "rating", "tbill", "term_spread"], ridge=2), panel, 20, step=2)
    jc.fit_rolling(jc.Intensity(["dtd", "rating"]), panel, 18, expanding=True)
    assert compilations == []
