"""Runs a page's code as a notebook would, and gives what each block shows as Markdown.

A block's output stands after it, from `<!-- output -->` to `<!-- end of output -->`. Every Python block runs, in one
namespace, whether or not its output is shown.
"""

import ast
import contextlib
import hashlib
import io
import re
import tempfile
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PICTURES = ROOT / "docs" / "pictures"
# The variable that names the folder of real data. A page that reads it cannot run without.
REAL_DATA = "JAXCREDIT_DATA"
_WIDTH = 100

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n(?P<marker><!-- output(?:: (?P<caption>[^\n]*?))? -->\n)"
    r"(?:(?P<shown>(?:(?!<!-- output).)*?)<!-- end of output -->\n)?)?",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Output:
    markdown: str
    figure: Figure | None = None
    picture: Path | None = None


def shows_output(text: str) -> bool:
    return any(block["marker"] for block in BLOCK.finditer(text))


def needs_real_data(text: str) -> bool:
    return any(REAL_DATA in block["code"] for block in BLOCK.finditer(text))


def stamp(text: str) -> str:
    """A page's last line. It shows without running anything whether the code has changed since its output."""
    code = "".join(block["code"] + (block["marker"] or "") for block in BLOCK.finditer(text))
    return f"<!-- `make docs-output` ran the code {hashlib.sha256(code.encode()).hexdigest()[:12]} -->\n"


def run(page: Path) -> Iterator[tuple[re.Match[str], Output]]:
    """Each block whose output the page shows, with what it gives now."""
    namespace: dict[str, Any] = {}
    with _as_a_new_user():
        for block in BLOCK.finditer(page.read_text("utf-8")):
            printed, value = _run_python(block["code"], namespace, page.name)
            if block["marker"]:
                yield block, _output(printed, value, page, block["caption"])


@contextlib.contextmanager
def _as_a_new_user() -> Iterator[None]:
    """In an empty folder, with JAX's own settings, which the page may change."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), jax.numpy_rank_promotion("allow"):
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", False)


def _run_python(code: str, namespace: dict[str, Any], name: str) -> tuple[str, Any]:
    """What the code prints, and the value of its last line if that is an expression."""
    statements = ast.parse(code).body
    last = statements.pop() if isinstance(statements[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(ast.Module(statements, []), name, "exec"), namespace)
        value = last and eval(compile(ast.Expression(last.value), name, "eval"), namespace)
    return printed.getvalue(), value


def _output(printed: str, value: Any, page: Path, caption: str | None) -> Output:
    parts = [_text(printed)] if printed else []
    figure = picture = None
    if isinstance(value, Figure):
        if not caption:
            raise ValueError(f"A figure in {page.name} needs a caption: <!-- output: what it shows -->")
        name = re.sub(r"\W+", "-", f"{page.stem} {caption}".lower().replace("'", ""))
        figure, picture = value, PICTURES / f"{name}.png"
        parts.append(f"![{caption}]({picture.relative_to(page.parent).as_posix()})\n")
    elif isinstance(value, pd.DataFrame | pd.Series):
        parts.append(_table(pd.DataFrame(value)))
    elif value is not None:
        parts.append(_text(repr(value)))
    return Output("".join(f"\n{part}" for part in parts) + "\n", figure, picture)


def _text(text: str) -> str:
    """Long sentences are wrapped. The rows of a printed table, which have runs of spaces, are not."""
    lines = [line.rstrip() for line in text.strip("\n").splitlines()]
    wrapped = [line if "  " in line.strip() else textwrap.fill(line, _WIDTH) for line in lines]
    return "```text\n" + "\n".join(wrapped) + "\n```\n"


def _table(frame: pd.DataFrame) -> str:
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    rule = ["---:" if pd.api.types.is_numeric_dtype(kind) else "---" for kind in frame.dtypes]
    rows = [map(str, frame.columns), rule, *(map(_cell, row) for row in frame.itertuples(index=False))]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
