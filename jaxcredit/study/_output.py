"""What a run writes: its tables, fits, report and record."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxcredit._core._writing import WriteError
from jaxcredit.study._csv import write_csv
from jaxcredit.study._folder import FORMAT_VERSION, RECORD, drafting, paths_from, publish
from jaxcredit.study._opening import Opening
from jaxcredit.study._painter import Painter
from jaxcredit.study._report import lay_out, render
from jaxcredit.study._saved_fits import save_fits
from jaxcredit.study._sections import Section
from jaxcredit.study._study import Study

_PACKAGES = ("jaxcredit", "jax", "jaxlib", "optax", "equinox", "numpy", "pandas", "scipy")


def write_results(
    study: Study,
    sections: list[Section],
    opening: Opening,
    warnings: list[str],
    devices: list[Any],
    folder: Path,
    painter: Painter,
) -> Path:
    """Write the result folder, and give its place, which is beside `folder` if that holds better results."""
    with drafting(folder) as draft:
        _write_tables(study, sections, draft)
        fits = {}
        with _one_output(study, "saving the fits"):
            fits = save_fits(study, draft)
        parts = lay_out(sections, study.failures, painter)
        written = [path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file()]
        record = _record(study, devices, folder) | {
            "answers": [answer.record() for answer in opening.answers],
            "cautions": opening.cautions,
            "warnings": warnings,
            "fits": fits,
        }
        record["files"] = sorted(["report.html", *written])
        page = render(study.config.title, opening, parts, study.failures, record)
        (draft / "report.html").write_text(page, "utf-8")
        (draft / RECORD).write_text(json.dumps(record, indent=2) + "\n", "utf-8")
        return publish(draft, folder, [failure.part for failure in study.failures.all])


@contextmanager
def _one_output(study: Study, part: str) -> Iterator[None]:
    """A fault in one output leaves the others. A fault of the disk ends the run."""
    try:
        yield
    except WriteError as error:
        # Its path is the draft's, which will be gone.
        raise error.__cause__ or error from None
    except OSError:
        raise
    except Exception as error:
        study.failures.add(part, error)


def _write_tables(study: Study, sections: list[Section], draft: Path) -> None:
    for table in (table for section in sections for table in section.tables):
        if table.name is not None:
            with _one_output(study, f"writing {table.name}.csv"):
                write_csv(table.frame, draft / f"{table.name}.csv")


def _record(study: Study, devices: list[Any], folder: Path) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "config": study.config.model_dump(mode="json", exclude_none=True),
        "config_as_given": study.config.model_dump(mode="json", exclude_unset=True, exclude_none=True),
        "data_sha256": study.hashes,
        "paths_from": paths_from(folder),
        "notes": study.notes,
        "failures": [failure.record() for failure in study.failures.all],
        "simulated": study.simulated,
        "seed": study.config.seed,
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        "device": devices[0].platform,
        "devices": len(devices),
    }
