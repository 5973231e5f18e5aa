"""How a result's `plot()` reaches its figure.

Figures are drawn in `jaxcredit.plots`, which lies above the results and imports matplotlib. This is the one place
that reaches up to it, and it does so only when a figure is asked for.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any

__all__ = ["Figure", "figure_of"]


def figure_of(result: object, *options: Any) -> Figure:
    """The figure that `jaxcredit.plots._results` draws for this type of result."""
    return importlib.import_module("jaxcredit.plots._results").draw(result, *options)
