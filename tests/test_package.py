import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcredit as jc

PACKAGE = Path(jc.__file__).parent
# A folder may import only from the rows below its own.
LAYERS = [
    {"study"},
    {"plots"},
    {"_storage"},
    {"risk"},
    {"diagnostics"},
    {"intensity"},
    {"comovement"},
    {"regimes", "cir", "merton"},
    {"portfolio"},
    {"optim"},
    {"data"},
    {"_core"},
]
RANK = {folder: rank for rank, folders in enumerate(LAYERS) for folder in folders}


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "jaxcredit" and len(name) > 1)


@pytest.mark.slow
def test_imports_run_down_the_layers():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for folder in (path.parent.name for path in PACKAGE.glob("*/__init__.py"))
        for path in (PACKAGE / folder).rglob("*.py")
        for other in imported_folders(path)
        if other != folder and other in RANK and RANK[other] <= RANK[folder]
    ]
    assert upward == []


def test_modules_are_private():
    assert [path for path in PACKAGE.rglob("*.py") if not path.name.startswith("_")] == []


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import jax
before = dict(jax.config.values)
import jaxcredit as jc, jaxcredit.study
jc.Intensity(["x"]).with_params({"intercept": 0, "x": 1})
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend runs
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)
