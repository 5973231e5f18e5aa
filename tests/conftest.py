import gc
import math
import os
import sys
from pathlib import Path

import jax
import pytest

import jaxcredit as jc
from jaxcredit._core._memory_maps import free_compiled_code, maps_held
from jaxcredit.study import _painter, main
from tests.shapes import check_shapes_in

os.environ["JAXCREDIT_TINY"] = "1"  # for the experiments
jax.config.update("jax_numpy_rank_promotion", "raise")
# jax 0.10 still has XLA's earlier code generator, which compiles twice as fast. `make test` runs
# the tests marked `optimised` with XLA_FLAGS="", and so with the settings that users have.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def set_jax_option(name, value):
    """Here, and in the processes that start from here."""
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


def pytest_configure(config):
    """Workers, subprocesses and later runs share what they compile, in a folder that is not the user's own cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        set_jax_option("jax_compilation_cache_dir", str(config.rootpath / ".cache" / "compiled"))
        set_jax_option("jax_persistent_cache_min_compile_time_secs", 0.0)
    check_shapes_in(jc)


def pytest_collection_finish():
    """Tracing makes many small objects, and at its usual pace the garbage collector takes a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests spend their time compiling small problems, so they skip the costly optimisations."""
    set_jax_option("jax_disable_most_optimizations", item.get_closest_marker("optimised") is None)


@pytest.fixture(autouse=True)
def _drawing_in_one_process(request, monkeypatch):
    """The tests keep every core busy, so a second process would only cost its start."""
    if request.node.get_closest_marker("optimised") is None:
        monkeypatch.setattr(_painter, "_LEAST_CORES", math.inf)


@pytest.fixture
def x64():
    """For tests of kernels. Calls on frames must manage without it."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("JAXCREDIT_DATA")
    if not folder:
        pytest.skip("Set JAXCREDIT_DATA to the folder of real data.")
    return Path(folder)


@pytest.fixture(scope="session")
def bankruptcies(real_data):
    return jc.read_panel(real_data / "us_bankruptcies.csv", obligor="firm", period="year", event="event")


@pytest.fixture(scope="session")
def panel():
    """A small simulated panel with many defaults: 36 months of up to 500 firms."""
    model = jc.simulated_truth().with_params({"intercept": -1.2})
    return jc.simulate_panel(model, obligors=500, periods=36, start=2001, seed=1)


@pytest.fixture
def frame(panel):
    return panel.to_frame()


@pytest.fixture
def compilations():
    """A list that grows by one each time JAX compiles."""
    seen = []
    # Otherwise the package might free the compiled code in the middle of the count.
    if sys.platform == "linux" and maps_held() > 30_000:
        free_compiled_code()

    def listen(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command line in a scratch folder, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxcredit", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
