"""Runs a benchmark in a new process with no compilation cache, so that its first call is a user's first call."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from experiments.size import IS_TINY

T = TypeVar("T")

_HERE = Path(__file__).parents[1]
# jaxcredit comes from the checkout, and the benchmark itself from here.
_PROGRAM = """
import importlib, pathlib, pickle, sys
checkout, here, module, name, exchange = sys.argv[1:]
sys.path.insert(0, checkout)
import jaxcredit
sys.path[0] = here
file = pathlib.Path(exchange)
result = getattr(importlib.import_module(module), name)(*pickle.loads(file.read_bytes()))
file.write_bytes(pickle.dumps(result))
"""


def in_fresh_process(function: Callable[..., T], *arguments: Any, checkout: Path | None = None) -> T:
    """Call a function of a module in this folder, with the jaxcredit of another `checkout` if one is given."""
    if checkout is not None and not (checkout / "jaxcredit" / "__init__.py").exists():
        raise SystemExit(f"{checkout} is no checkout of jaxcredit.")
    if IS_TINY and checkout is None:
        return function(*arguments)
    module = f"experiments.{Path(function.__code__.co_filename).stem}"
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange")
        exchange.write_bytes(pickle.dumps(arguments))
        places = [checkout or _HERE, _HERE, module, function.__name__, exchange]
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        if subprocess.run([sys.executable, "-c", _PROGRAM, *map(str, places)], env=environment).returncode:
            raise SystemExit(f"{module}.{function.__name__} failed.")
        return pickle.loads(exchange.read_bytes())
