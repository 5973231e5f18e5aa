"""Running a study: config to steps to result folder."""

import json
import platform
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxcredit._core._devices import use_devices
from jaxcredit._core._precision import in_float64
from jaxcredit._core._progress import working
from jaxcredit.data._reading._files import FilePath
from jaxcredit.study._config import load_config
from jaxcredit.study._csv import write_csv
from jaxcredit.study._folder import FORMAT_VERSION, RECORD, paths_from, replacing, require_writable
from jaxcredit.study._parts import resumable
from jaxcredit.study._processes import is_first_process
from jaxcredit.study._report import render
from jaxcredit.study._saved_fits import save_fits
from jaxcredit.study._sections import Section, Table
from jaxcredit.study._steps import all_steps
from jaxcredit.study._study import Study

_PACKAGES = ("jaxcredit", "jax", "jaxlib", "optax", "equinox", "numpy", "pandas", "scipy")


@dataclass(frozen=True)
class Results:
    """Where a study's results are, and its findings in plain sentences."""

    folder: Path
    findings: list[str]

    @property
    def report(self) -> Path:
        return self.folder / "report.html"


@in_float64
def run(
    config: FilePath,
    *,
    data: FilePath | None = None,
    out: FilePath | None = None,
    device: str | None = None,
    memory: float | None = None,
) -> Results:
    """Run the study in a TOML file, as `jaxcredit run` does. An interrupted run resumes.

    Args:
        data: a panel file to use in place of the config's.
        out: the result folder; by default results/ and the config's name.
        device: "cpu" or "gpu"; by default JAX's choice.
        memory: as in `use_devices`.
    """
    study = Study(load_config(Path(config), None if data is None else Path(data)))
    folder = Path("results", Path(config).stem) if out is None else Path(out)
    with use_devices(device, memory=memory) as devices, study.reading(), resumable(folder, study) as parts:
        if is_first_process():
            require_writable(folder)
        sections = []
        for step in all_steps():
            if (settings := getattr(study.config, step.table)) is not None:
                with working(f"[{step.table}]"):
                    sections += step.run(study, settings)
        if is_first_process():
            with working("Writing the report"), replacing(folder) as draft:
                _write(study, sections, devices, draft, folder)
    return Results(folder, parts.notes + [finding for section in sections for finding in section.findings])


def _write(study: Study, sections: list[Section], devices: list[Any], folder: Path, final: Path) -> None:
    for table in (block for section in sections for block in section.blocks if isinstance(block, Table)):
        if table.name is not None:
            write_csv(table.frame, folder / f"{table.name}.csv")
    fits = save_fits(study, folder)
    written = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    record = {
        "format_version": FORMAT_VERSION,
        "config": study.config.model_dump(mode="json", exclude_none=True),
        "config_as_given": study.config.model_dump(mode="json", exclude_unset=True, exclude_none=True),
        "data_sha256": study.hashes,
        "paths_from": paths_from(final),
        "notes": study.notes,
        "simulated": study.simulated,
        "seed": study.config.seed,
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        "device": devices[0].platform,
        "devices": len(devices),
        "fits": fits,
        "files": sorted(["report.html", *written]),
    }
    (folder / "report.html").write_text(render(study.config.title, sections, record), "utf-8")
    (folder / RECORD).write_text(json.dumps(record, indent=2) + "\n", "utf-8")
