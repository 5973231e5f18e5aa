"""`jaxcredit predict`: score a new file with saved fits, prepared as the study prepared its own."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, counted, listing, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit._core._writing import replacing_file
from jaxcredit._storage._archive import load
from jaxcredit.data import Panel, read_table
from jaxcredit.data._reading._columns import matching
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.study._config import check_config, load_config
from jaxcredit.study._csv import write_csv
from jaxcredit.study._file_settings import inherited
from jaxcredit.study._folder import RECORD, read_record
from jaxcredit.study._sections import by_model
from jaxcredit.study._steps import all_steps
from jaxcredit.study._steps._data import extensions
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study

Fits = dict[str, Fit | RollingFit]

_HEADER = b'"model","obligor","period","intensity","pd"'


@in_float64
def predict(
    saved: Path,
    file: Path,
    out: Path,
    *,
    models: Sequence[str] = (),
    rolling: bool = False,
    config: Path | None = None,
    options: Mapping[str, Any],
) -> list[str]:
    """Write the predictions, and return what to tell the user. `saved` is a result folder or one saved fit."""
    fits = _fits_in_folder(saved, models, rolling) if saved.is_dir() else _single_fit(saved, rolling)
    study = Study(_config(saved, config, file))
    with replacing_file(out, _HEADER, "an earlier file of predictions") as draft, study.reading():
        panel = _panel(study, file, fits, options)
        scored = {}
        for name, fit in fits.items():
            with about_model(name):
                scored[name] = fit.predict(panel)
        write_csv(by_model(scored).droplevel(1), draft)
    return [
        *(_outcome(name, fits[name], rows, panel) for name, rows in scored.items()),
        *(f"{counted(rows, 'row')} not scored: {why}." for why, rows in panel.dropped.items()),
        *_cautions(study, fits),
        *study.notes,
    ]


def _fits_in_folder(folder: Path, models: Sequence[str], rolling: bool) -> Fits:
    files = read_record(folder)["fits"]
    if not files:
        raise InputError(f"The study in {str(folder)!r} has no [models], so it saved no fit to predict with.")
    for name in models:
        require_choice("model", name, files)
    kind = "rolling" if rolling else "fit"
    if any(kind not in files[name] for name in models or files):
        raise InputError(f"The study in {str(folder)!r} has no [rolling] table. Leave out --rolling.")
    return {name: load(folder / files[name][kind]) for name in models or files}


def _single_fit(path: Path, rolling: bool) -> Fits:
    fit = load(path)
    if not isinstance(fit, RollingFit if rolling else Fit | RollingFit):
        wanted = "a rolling fit" if rolling else "a model of obligors"
        raise InputError(f"{str(path)!r} holds a {type(fit).__name__}, and this needs {wanted}.")
    return {path.name.removesuffix(".fit"): fit}


def _config(saved: Path, config: Path | None, file: Path) -> Any:
    """The tables that make the panel: from --config, or the run's record, or else the defaults."""
    if config is not None:
        if (loaded := load_config(config)).data is None:
            raise InputError(f"{config.name} has no [data] table to say how the file is laid out.")
        return loaded
    if not saved.is_dir() and saved.parent.name == "fits" and (saved.parent.parent / RECORD).is_file():
        saved = saved.parent.parent
    if not saved.is_dir():
        return check_config({"title": "", "data": {"path": str(file)}}, Path(RECORD))
    record = read_record(saved)
    wanted = {"title", "seed", "files", "data", *(step.table for step in all_steps() if step.extend_panel)}
    tables = {name: table for name, table in record["config_as_given"].items() if name in wanted}
    if "simulate" in tables["data"]:
        tables["data"] = {**tables["data"], "simulate": None, "path": str(file.absolute())}
    return check_config(tables, Path(os.path.normpath(saved.resolve() / record["paths_from"]), RECORD))


def _panel(study: Study, file: Path, fits: Fits, options: Mapping[str, Any]) -> Panel:
    settings = study.config.data
    reading = inherited(study.config.files, settings.path, file) | dict(options)
    frame = read_table(file, text=settings.identifiers, **reading)
    # Events are not needed, so the file may lack them, or leave them empty.
    ignored = (settings.shape["event"], settings.event_date)
    frame = frame.drop(columns=[found for name in filter(None, ignored) for found in matching(name, frame)])
    shape = settings.shape | {"event": None, "event_date": None, "event_codes": None}
    shape["frequency"] = next(iter(fits.values()))._sample.timeline.frequency
    try:
        panel = Panel.from_frame(frame, **shape)
    except InputError as error:
        if "but frequency is" not in str(error):
            raise
        raise InputError(f"{error} That is the frequency at which the model was fitted.") from error
    for extend in extensions(study, settings):
        panel = extend(panel)
    covariates = list({term.covariate: None for fit in fits.values() for term in fit.model._terms})
    return panel.drop_missing(covariates) if settings.drop_missing else panel


def _outcome(name: str, fit: Fit | RollingFit, rows: pd.DataFrame, panel: Panel) -> str:
    scored = int(np.isfinite(rows["pd"]).sum())
    span = " to ".join(dict.fromkeys(rows["period"].astype(str).iloc[[0, -1]])) if len(rows) else "no period"
    rest = f" No window has estimates for the other {len(panel) - scored:,}." if scored < len(panel) else ""
    return (
        f"{name!r} scored {counted(scored, 'row')} for {span}, and expects {rows['pd'].sum():,.1f} "
        f"{fit.model.event}s. Each pd is for one {panel.frequency}.{rest}"
    )


def _cautions(study: Study, fits: Fits) -> list[str]:
    derived = study.config.data.derive
    cautions = []
    if pooled := [name for name, recipe in derived.items() if recipe.kind in ("winsorise", "period_mean")]:
        cautions.append(
            f"{listing(pooled)} came from this file's rows in each period, so the file should hold the whole "
            "population, and not a few obligors."
        )
    if any(fit._sample.simulated for fit in fits.values()):
        cautions.append("The estimates come from simulated data.")
    return cautions
