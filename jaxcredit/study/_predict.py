"""`jaxcredit predict`: score a new file with saved fits, prepared as the study prepared its own."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, counted, listing, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit._core._writing import replacing_file
from jaxcredit._storage._archive import load
from jaxcredit.data import Panel, read_table
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._ranges import FAR, covariates_read
from jaxcredit.intensity._wild_rows import named_values
from jaxcredit.study._config import check_config, load_config
from jaxcredit.study._csv import write_csv
from jaxcredit.study._file_settings import inherited
from jaxcredit.study._folder import RECORD, read_record, require_not_a_result
from jaxcredit.study._review import without_wild_row_warnings
from jaxcredit.study._sections import by_model
from jaxcredit.study._steps import all_steps
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study
from jaxcredit.study._to_score import ToScore, rows_to_score

Fits = dict[str, Fit | RollingFit]

_HEADER = b'"model","obligor","period","intensity","pd"'
_UNITS = "Check its units: a cell such as 5.25% is read as 0.0525."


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
    require_not_a_result(out)
    with replacing_file(out, _HEADER, "an earlier file of predictions") as draft, study.reading():
        found = _rows(study, file, fits, options)
        scored = {}
        for name, fit in fits.items():
            with about_model(name):
                scored[name] = _scored(fit, found)
        write_csv(by_model(scored).droplevel(1), draft)
        doubts = [f"Warning: {text}" for text in _unlike_fitted(fits, found.panels)]
    outcomes = [_outcome(name, fits[name], rows, found.panels) for name, rows in scored.items()]
    return list(dict.fromkeys([*outcomes, *found.notes, *_cautions(study, fits), *study.notes, *doubts]))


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


def _rows(study: Study, file: Path, fits: Fits, options: Mapping[str, Any]) -> ToScore:
    settings = study.config.data
    reading = inherited(study.config.files, settings.path, file) | dict(options)
    frame = read_table(file, text=settings.identifiers, **reading)
    covariates = list({name: None for fit in fits.values() for name in covariates_read(fit.model)})
    return rows_to_score(study, frame, next(iter(fits.values()))._sample.timeline.frequency, covariates)


def _scored(fit: Fit | RollingFit, found: ToScore) -> pd.DataFrame:
    """By period. A rolling fit has nothing for a panel that ends before its first forecast."""
    first = fit._sample.stop[0] if isinstance(fit, RollingFit) else -np.inf
    panels = [panel for panel in found.panels if panel.view.period[-1] >= first] or found.panels
    # A model with a state, such as a frailty, forecasts from the events before.
    with without_wild_row_warnings():
        parts = [
            fit.forecast(found.panels[0]) if panel is found.ahead else fit.predict(panel) for panel in panels
        ]
    rows = pd.concat(parts, ignore_index=True)
    return rows.sort_values(["period", "obligor"]) if len(panels) > 1 else rows


def _outcome(name: str, fit: Fit | RollingFit, rows: pd.DataFrame, panels: list[Panel]) -> str:
    scored = int(np.isfinite(rows["pd"]).sum())
    others = max(sum(map(len, panels)) - scored, 0)
    span = " to ".join(dict.fromkeys(rows["period"].astype(str).iloc[[0, -1]])) if len(rows) else "no period"
    rest = f" No window has estimates for the other {others:,}." if others else ""
    # A row of counts stands for many obligors, so the rows' probabilities do not add up to anything.
    total = "" if panels[0].view.is_counts else f", and expects {rows['pd'].sum():,.1f} {fit.model.event}s"
    unit = f"Each pd is for one {panels[0].frequency}."
    return f"{name!r} scored {counted(scored, 'row')} for {span}{total}. {unit}{rest}"


def _unlike_fitted(fits: Fits, panels: list[Panel]) -> Iterator[str]:
    """A warning for each covariate whose values lie far outside those fitted, or are all far smaller."""
    for name, span in {span.covariate: span for fit in fits.values() for span in fit._sample.ranges}.items():
        rows = pd.concat([panel.view.labelled({"value": panel.view.numbers(name)}) for panel in panels])
        values = rows["value"].to_numpy()
        width, distance = span.high - span.low, span.distance(values)
        outside = (values < span.least - width) | (values > span.most + width)
        # One wild value among those fitted must not hide a change of units.
        if np.mean(distance > FAR) > 0.5:
            outside |= distance > FAR
        fitted = f"The covariate {name!r} was usually {span.usual} when fitted"
        if outside.any():
            worst = rows[outside].iloc[np.argsort(-distance[outside], kind="stable")]
            yield f"{fitted}, but here it is {named_values(worst)}, far outside. {_UNITS}"
        elif len(np.unique(values)) >= 10 and (most := np.abs(values).max()) < max(-span.low, span.high) / 20:
            yield f"{fitted}, but here it is never above {most:.3g} in size. {_UNITS}"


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
