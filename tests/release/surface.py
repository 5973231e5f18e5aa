"""What a program can depend on, read off the installed package.

`python -m tests.release.surface RESULTS > tests/release/NAME.json` records a release. RESULTS holds a result
folder for each config in configs/.
"""

import csv
import dataclasses
import inspect
import json
import sys
import typing
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer.main
from pydantic import BaseModel

import jaxcredit as jc
import jaxcredit.study
from jaxcredit.study._cli import app
from jaxcredit.study._config import config_type

REQUIRED = "required"


def arguments(function):
    """Each argument's name, kind and default, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else _plain(p.default)] for p in parameters
    ]


def _plain(default):
    simple = default is None or isinstance(default, bool | int | float | str | tuple)
    return repr(default) if simple else "optional"


def members(kind, path):
    """A class's public fields and properties, and its methods with their arguments."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxcredit")]
    names = {*fields, *(name for base in ours for name in vars(base))}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        found[f"{path}.{name}"] = arguments(member) if inspect.isroutine(member) else None
    return found


def public_names():
    packages = [jc, jc.study, *(v for name in jc.__all__ if inspect.ismodule(v := getattr(jc, name)))]
    found = {}
    for package in packages:
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            is_built_by_users = not (inspect.isclass(value) and _has_private_arguments(value))
            found[path] = arguments(value) if callable(value) and is_built_by_users else None
            if inspect.isclass(value):
                found |= members(value, path)
    return found


def _has_private_arguments(kind):
    return any(name.startswith("_") for name, _, _ in arguments(kind) or [])


def config_keys(table=None, path="", within=()):
    """Each dotted key, with its default and the fixed choices that it takes."""
    found = {}
    for name, field in (table or config_type()).model_fields.items():
        parts = list(_parts(field.annotation))
        default = REQUIRED if field.is_required() else _plain(field.default)
        choices = [part for part in parts if isinstance(part, str | int)]
        found[path + name] = {"default": default, "choices": choices}
        tables = [part for part in parts if inspect.isclass(part) and issubclass(part, BaseModel)]
        for inner in (inner for inner in tables if inner not in within):
            kind = typing.get_args(inner.model_fields["kind"].annotation)[0] if len(tables) > 1 else None
            prefix = f"{path}{name}." if kind is None else f"{path}{name}[{kind}]."
            found |= config_keys(inner, prefix, (*within, inner))
    return found


def _parts(annotation):
    yield annotation
    inner = typing.get_args(annotation)
    for part in inner[:1] if typing.get_origin(annotation) is typing.Annotated else inner:
        yield from _parts(part)


def flags():
    """Each command's options, and its arguments in order."""
    main = typer.main.get_command(app)
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "options": [flag for p in command.params if p.param_type_name == "option" for flag in p.opts],
        }
        for name, command in {"": main, **main.commands}.items()
    }


def results():
    """A small result of each kind that a public call returns."""
    truth = jc.simulated_truth().with_params({"intercept": -1.2})
    panel = jc.simulate_panel(truth, obligors=500, periods=36, start=2001, seed=1)
    model = jc.Intensity(["dtd", "industrial_production"])
    fit, rolling = jc.fit(model, panel), jc.fit_rolling(model, panel, 24)
    predicted = rolling.predict(panel)
    rescaled = jc.diagnostics.rescale(fit, panel)
    counts = jc.diagnostics.count_forecast(fit, panel)
    forecast, shortfall = jc.risk.forecast(fit, panel), jc.risk.ExpectedShortfall()
    target = 1.2 * forecast.figures([jc.risk.ExpectedLoss()])["value"].item()
    series = pd.Series(
        np.random.default_rng(0).normal(np.repeat([0, 4, 0, 4], 30), 1),
        pd.period_range("2001-01", periods=120, freq="M"),
    )
    return {
        "Panel.to_frame": panel.to_frame(),
        "Fit": fit,
        "Fit.table": fit.table(),
        "Fit.predict": fit.predict(panel),
        "Fit.forecast": fit.forecast(panel),
        "RollingFit": rolling,
        "RollingFit.predict": predicted,
        "RollingFit.forecast": rolling.forecast(panel),
        "likelihood_ratio": jc.likelihood_ratio(jc.fit(jc.Intensity(["dtd"]), panel), fit),
        "accuracy": jc.diagnostics.accuracy(predicted, panel),
        "calibration": jc.diagnostics.calibration(predicted, panel),
        "expected_vs_observed": jc.diagnostics.expected_vs_observed(predicted, panel),
        "rescale": rescaled,
        "clustering": jc.diagnostics.clustering(rescaled, [2.0], simulations=100),
        "prahl": jc.diagnostics.prahl(rescaled.gaps, simulations=100),
        "count_forecast": counts,
        "count_forecast.signature": counts.signature(),
        "count_calibration": jc.diagnostics.count_calibration(counts, seed=0),
        "Forecast": forecast,
        "Forecast.figures": forecast.figures(),
        "Forecast.contributions": forecast.contributions(),
        "Forecast.sensitivities": forecast.sensitivities(shortfall),
        "Forecast.interval": forecast.interval(shortfall).to_frame().T,
        "Forecast.reverse_stress": forecast.reverse_stress(jc.risk.ExpectedLoss(), target),
        "fit_dynamics": jc.risk.fit_dynamics(panel, ["dtd"]),
        "sensitivities": jc.risk.sensitivities(lambda model: model.coefficients[0], fit),
        "interval": jc.risk.interval(lambda model: model.coefficients, fit),
        "regimes.fit": jc.regimes.fit(series),
    }


def result_shapes():
    """The members of each result, and the named columns of each table that it is or holds."""
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        found = results()
    shapes, tables = {}, {}
    for path, result in found.items():
        if isinstance(result, pd.DataFrame):
            tables[path] = result
            continue
        shapes |= (own := members(type(result), path))
        for member in (member for member, takes in own.items() if takes is None):
            try:
                tables[member] = getattr(result, member.rpartition(".")[2])
            except jc.InputError:
                continue  # such as the baseline of a model that has none
    columns = {
        path: [name for name in table.columns if isinstance(name, str)]
        for path, table in tables.items()
        if isinstance(table, pd.DataFrame)
    }
    return shapes, columns


def folder_columns(folder):
    """The header of each table in a result folder, and the keys of its record."""
    found = {"run.json": list(json.loads((folder / "run.json").read_text("utf-8")))}
    for path in sorted(folder.glob("*.csv")):
        with path.open(encoding="utf-8-sig", newline="") as file:
            found[path.name] = next(csv.reader(file))
    return found


def _one_entry_a_line(sections):
    parts = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    )
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    result_members, result_columns = result_shapes()
    folders = {
        f"{folder.name}/{name}": header
        for folder in sorted(Path(sys.argv[1]).iterdir())
        for name, header in folder_columns(folder).items()
    }
    release = {
        "names": public_names(),
        "result members": result_members,
        "result columns": result_columns,
        "config keys": config_keys(),
        "flags": flags(),
        "folders": folders,
    }
    print(_one_entry_a_line(release))
