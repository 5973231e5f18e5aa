"""The batches that regime and Merton fits would use on a GPU, run on the CPU and lowered for CUDA."""

import re

import jax
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.merton import _batches as merton_batches
from jaxcredit.regimes import _lanes, _search
from jaxcredit.regimes._published import ECONOMY

pytestmark = pytest.mark.slow


class Watched:
    """A kernel that keeps the arguments of its widest call."""

    def __init__(self, kernel, lanes_of):
        self.kernel, self.lanes_of, self.lanes = kernel, lanes_of, 0

    def __call__(self, *arguments):
        if self.lanes_of(*arguments) > self.lanes:
            self.lanes, self.arguments = self.lanes_of(*arguments), arguments
        return self.kernel(*arguments)

    def require_cuda_code(self):
        with jax.enable_x64():
            module = jax.export.export(self.kernel, platforms=["cuda"])(*self.arguments).mlir_module()
        assert not re.search(r"custom_call @\w*(callback|lapack)", module)

    def memory(self):
        with jax.enable_x64():
            used = self.kernel.lower(*self.arguments).compile().memory_analysis()
        return used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def start(sizing, caller, names, lanes_of):
        monkeypatch.setattr(sizing, "platform", lambda: "gpu")
        watched = [Watched(getattr(caller, name), lanes_of) for name in names]
        for name, kernel in zip(names, watched, strict=True):
            monkeypatch.setattr(caller, name, kernel)
        return watched

    return start


def test_regime_batches_fit_the_work_and_the_memory(as_on_a_gpu):
    series = jc.regimes.simulate(ECONOMY, 166, paths=40, seed=0).values
    expected = jc.regimes.fit(series).log_likelihood
    kernels = as_on_a_gpu(
        _lanes, _search, ["params_from_paths", "improve", "maximise"], lambda at, *_: at.shape[-1]
    )
    jc.regimes.fit(series[0])
    assert [kernel.lanes for kernel in kernels] == [64, 64, 16]
    with jc.use_devices(memory=0.1):
        assert_allclose(jc.regimes.fit(series).log_likelihood, expected, rtol=0, atol=1e-8)
    for kernel in kernels:
        assert 64 < kernel.lanes <= 1024
        assert kernel.memory() < 0.1e9
        kernel.require_cuda_code()


@pytest.mark.parametrize("method", ["kmv", "duan"])
def test_merton_batches_fit_the_work_and_the_memory(as_on_a_gpu, method):
    frame = jc.merton.simulate_prices(100, 250, other_share=0.3, seed=0)
    prices = jc.merton.Prices.from_frame(frame, other_liabilities="other_liabilities")
    options = {"other_share": 0.3} if method == "kmv" else {}
    expected = jc.merton.fit(prices, method, **options).params
    (kernel,) = as_on_a_gpu(
        merton_batches, merton_batches, ["estimate"], lambda windows, *_: len(windows.debt)
    )
    assert (merton_batches.windows_in_batch(1, 256), merton_batches.windows_in_batch(10**6, 256)) == (1, 4096)
    with jc.use_devices(memory=0.01):
        assert_allclose(jc.merton.fit(prices, method, **options).params, expected, rtol=0, atol=1e-8)
    assert 16 < kernel.lanes < 100
    assert kernel.memory() < 0.01e9
    kernel.require_cuda_code()
