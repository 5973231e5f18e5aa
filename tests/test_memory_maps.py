import subprocess
import sys

import jax
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit._core import _memory_maps
from jaxcredit._core._memory_maps import MapGuard, free_compiled_code, maps_held

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has the limit."),
]


def test_a_loop_of_new_optimisers_stays_below_the_limit():
    """A guard with a low limit stands in for the real one, which takes a hundred fits to reach."""
    series = jc.regimes.simulate(
        jc.regimes.SwitchingAR([0.5, 0.4], [1.0, 3.0], [0.1, 0.2], [2.0, 2.0]), 90, seed=0
    )

    def fit():
        return jc.regimes.fit(series.values[0], optimizer=optax.chain(jc.optim.newton())).params

    free_compiled_code()
    first, before = fit(), maps_held()
    fit()
    each = maps_held() - before
    assert each > 100
    guard = MapGuard(limit=before + 3 * each)
    jax.monitoring.register_event_duration_secs_listener(guard)
    try:
        for _ in range(3):
            assert_allclose(fit(), first)
            assert maps_held() < guard.limit
    finally:
        jax.monitoring.unregister_event_duration_listener(guard)


def test_importing_the_package_starts_the_guard():
    program = """
import jax, jaxcredit
from jaxcredit._core import _memory_maps
freed = []
_memory_maps.maps_held = lambda: 0 if freed else 10**12
_memory_maps.free_compiled_code = lambda: freed.append(True)
assert jax.jit(lambda x: x + 1)(1) == 2 and freed == [True]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_maps_that_cannot_be_freed_do_not_cost_a_compilation_each_time(monkeypatch):
    freed = []
    monkeypatch.setattr(_memory_maps, "maps_held", lambda: 60_000)
    monkeypatch.setattr(_memory_maps, "free_compiled_code", lambda: freed.append(True))
    guard = MapGuard(limit=65_530)
    for _ in range(20):
        guard("/jax/core/compile/backend_compile_duration", 0.1)
    assert freed == [True]
