"""A figure as a PNG. Run as a script, this draws each figure that arrives on standard input.

It imports nothing of the package's, so that the script starts in a fraction of the time.
"""

import io
import pickle
import sys
import warnings
from contextlib import suppress
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def png_of(figure: Figure, style: dict[Any, Any]) -> bytes:
    image = io.BytesIO()
    with mpl.rc_context(style), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box. The tables still show it.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        # Unlike `savefig`, the canvas draws once: it needs no trial run for the layout.
        figure.set_dpi(150)
        FigureCanvasAgg(figure).print_png(image, metadata={"Software": None})
    return image.getvalue()


def as_percent(share: float, _: object) -> str:
    """A tick's label, with as many digits as it needs."""
    return f"{100 * share:g}%"


class _WithoutPackage(pickle.Unpickler):
    def find_class(self, module_name: str, global_name: str, /) -> Any:
        if module_name.startswith("jaxcredit."):
            return {"StyledFigure": Figure, "as_percent": as_percent}[global_name]
        return super().find_class(module_name, global_name)


def _serve() -> None:
    """Until the input ends, which it does when the study's process ends in any way."""
    with suppress(EOFError):
        while True:
            figure, style = _WithoutPackage(sys.stdin.buffer).load()
            pickle.dump(png_of(figure, style), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
