"""Every config runs and writes the release's tables, and every kernel that it compiles lowers for CUDA."""

import re
import sys
from pathlib import Path

import jax
import pytest

from jaxcredit._core._precision import is_traced
from jaxcredit.study._steps import all_steps
from tests.release.promises import folder_faults
from tests.release.surface import folder_columns

CONFIGS = sorted(Path(__file__).parents[1].glob("configs/*.toml"))
JITTED = type(jax.jit(abs))


@pytest.fixture(scope="module")
def lowered():
    """While it lasts, the first call of each jitted function of the package is also exported, by name."""
    modules = {}

    def exporting(kernel):
        name = f"{kernel.__module__}.{kernel.__name__}"

        def call(*args, **kwargs):
            if name not in modules and not is_traced(args, kwargs):
                # Exporting refuses host callbacks, and any operation that has no rule for the platform.
                modules[name] = jax.export.export(kernel, platforms=["cuda"])(*args, **kwargs).mlir_module()
            return kernel(*args, **kwargs)

        return call

    all_steps()
    with pytest.MonkeyPatch.context() as patch:
        for module in [module for name, module in sys.modules.items() if name.startswith("jaxcredit.")]:
            for attribute, value in list(vars(module).items()):
                if isinstance(value, JITTED):
                    patch.setattr(module, attribute, exporting(value))
        yield modules


@pytest.mark.optimised
@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.name)
def test_config_runs_and_its_kernels_lower_for_cuda(command, config, lowered, request):
    data = []
    if config.name.startswith("us_bankruptcies"):
        data = ["--data", request.getfixturevalue("real_data") / "us_bankruptcies.csv"]
    code, _, error = command("run", config, "--out", "out", *data)
    assert code == 0, error
    assert "<figure>" in Path("out/report.html").read_text("utf-8")
    assert folder_faults(config.stem, folder_columns(Path("out"))) == []
    assert lowered
    calls = {target for module in lowered.values() for target in re.findall(r"custom_call @([\w.]+)", module)}
    assert [target for target in calls if re.search("callback|lapack", target)] == []
