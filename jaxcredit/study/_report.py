"""Sections to one self-contained HTML page."""

import base64
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd

from jaxcredit._core._text import printable
from jaxcredit.data._reading._columns import shortened
from jaxcredit.data._reading._notes import Caution
from jaxcredit.study._csv import flat
from jaxcredit.study._failures import Failures
from jaxcredit.study._opening import SIMULATED, Opening
from jaxcredit.study._painter import MOST_LETTERS, Painter
from jaxcredit.study._sections import Block, Chart, Folded, Section, SolverNote, Table

# A table that has a file shows only its start.
_MOST_ROWS = 60
_MOST_ROWS_WITHOUT_FILE = 200
_MOST_COLUMNS = 30


def lay_out(sections: Sequence[Section], failures: Failures, painter: Painter) -> list[dict[str, Any]]:
    """Draw the figures and format the tables. A section with nothing to show is left out."""
    parts = []
    for section in sorted(sections, key=lambda section: section.appendix):
        findings = [text for text in section.findings if not isinstance(text, Caution | SolverNote)]
        notes = [text for text in section.findings if isinstance(text, SolverNote)]
        with_notes = [*section.blocks, Folded("What the solver reports", notes)]
        blocks = _blocks(with_notes, section.title, failures, painter)
        if findings or blocks:
            parts.append({"title": section.title, "findings": findings, "blocks": blocks})
    return parts


def render(
    title: str, opening: Opening, parts: list[dict[str, Any]], failures: Failures, record: Mapping[str, Any]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxcredit.study"),
        autoescape=True,
        finalize=_harmless,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        title=title,
        subject=opening.subject,
        simulated=SIMULATED if record["simulated"] else "",
        answers=opening.answers,
        cautions=[text for text in opening.cautions if text != SIMULATED],
        failures=failures.all,
        sections=parts,
        places={part["title"]: place for place, part in enumerate(parts, 1)},
        record=record,
    )


def _harmless(value: object) -> object:
    """What the template's macro gives back is HTML, whose every part has been through here already."""
    return value if hasattr(value, "__html__") else printable(value)


def _blocks(
    blocks: Sequence[Block], title: str, failures: Failures, painter: Painter
) -> list[dict[str, Any]]:
    """A figure or table that fails is noted, and leaves a line in its place."""
    laid_out = []
    for block in blocks:
        if isinstance(block, Folded):
            inner = _blocks(block.blocks, title, failures, painter)
            shown = {"kind": "folded", "title": block.title, "blocks": inner} if inner else None
        else:
            what = "figure" if isinstance(block, Chart) else "table"
            shown = {"kind": "text", "text": f"A {what} is missing here. The top of this page says why."}
            with failures.noting(f"a {what} under {title!r}"):
                shown = _block(block, painter)
        laid_out += [shown] if shown else []
    return laid_out


def _block(block: str | Table | Chart, painter: Painter) -> dict[str, Any] | None:
    if isinstance(block, str):
        return {"kind": "text", "text": block}
    if isinstance(block, Chart):
        source = "data:image/png;base64," + base64.b64encode(painter.png(block.figure)).decode()
        return {"kind": "chart", "source": source, "caption": block.caption}
    if block.caption is None:
        return None
    frame = flat(block.frame)
    shown = frame.iloc[: _MOST_ROWS if block.name else _MOST_ROWS_WITHOUT_FILE, :_MOST_COLUMNS]
    cuts = [
        f" The first {kept} of {whole:,} {what}."
        for kept, whole, what in zip(shown.shape, frame.shape, ("rows", "columns"), strict=True)
        if kept < whole
    ]
    columns = [shown.iloc[:, place] for place in range(shown.shape[1])]
    return {
        "kind": "table",
        "caption": block.caption + "".join(cuts),
        "file": block.name,
        "headers": [str(name).replace("_", " ") if block.name else name for name in shown.columns],
        "numeric": [_is_numeric(values) for values in columns],
        "rows": zip(
            *([_cell(value, block.formats.get(str(values.name))) for value in values] for values in columns),
            strict=True,
        ),
    }


def _is_numeric(values: pd.Series) -> bool:
    """Whether to align a column to the right, as also suits text such as '1.2 (0.3)'."""
    return pd.api.types.is_numeric_dtype(values) or bool(
        values.astype(str).str.fullmatch(r"|not run|(≤ ?|-)?\d[\d.,e+\- ()*%]*").all()
    )


def _cell(value: Any, specification: str | Callable[[Any], str] | None) -> str:
    if pd.isna(value):
        return "–"
    if callable(specification):
        return specification(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return shortened(str(value), MOST_LETTERS)
    if abs(value) >= 1e15:
        return format(value, ".4g")
    if isinstance(value, int):
        # No separator below 10,000, so that years stay years.
        return format(value, specification or ("," if abs(value) >= 10_000 else ""))
    text = format(value, specification or (",.0f" if abs(value) >= 10_000 else ".4g"))
    return text if text.strip("-0.%") else text.removeprefix("-")
