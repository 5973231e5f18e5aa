"""One module for each table of a config. A module with a `STEP` is found here, and needs no listing."""

import functools
import importlib
import pkgutil

from jaxcredit.study._study import StudyStep


@functools.cache
def all_steps() -> list[StudyStep]:
    modules = (
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    return sorted((module.STEP for module in modules if hasattr(module, "STEP")), key=lambda step: step.order)
