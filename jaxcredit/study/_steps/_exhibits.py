"""What each model shows of itself: the curves of its splines, its baseline, and its own exhibits."""

import itertools

import pandas as pd

from jaxcredit.data import Panel
from jaxcredit.data._panels._events import Event
from jaxcredit.intensity import Baseline, Curve, Exhibits
from jaxcredit.intensity._curves import spline_curves
from jaxcredit.plots import _curves as plots
from jaxcredit.plots._calendar import dated_events, defaults_by_day
from jaxcredit.study._sections import Chart, Section, Table
from jaxcredit.study._study import Study


def exhibits_section(study: Study) -> list[Section]:
    """Nothing, if no model has anything to show."""

    def of_model(name: str) -> Exhibits:
        fit = study.fits[name]
        own = fit.model.exhibits(fit, study.panel)
        return own._replace(curves=[*own.curves, *spline_curves(fit, study.panel)])

    shown = study.each_model("model exhibits", of_model, list(study.fits))
    findings = [f"Model {name!r} {finding}" for name, own in shown.items() for finding in own.findings]
    blocks: list = [
        Chart(plots.curves(list(alike)), f"Model {name!r}, fitted on the whole panel. {caption}")
        for name, own in shown.items()
        for caption, alike in itertools.groupby(own.curves, lambda curve: curve.caption)
    ]
    if dated := [name for name, fit in study.fits.items() if fit.model.baseline is not None]:
        model = study.fits[dated[0]].model
        blocks += day_charts(study.panel, model.baseline, model.event, f"the baseline of {dated[0]!r}")
    points = {(name, curve.title): _points(curve) for name, own in shown.items() for curve in own.curves}
    if points:
        blocks.append(Table("curves", pd.concat(points, names=["model", "curve"])))
    return [Section("Inside the models", findings, blocks)] if findings or blocks else []


def day_charts(panel: Panel, baseline: Baseline | None, event: Event, whose: str = "") -> list[Chart]:
    """Nothing, if no event has a date."""
    if not len(dated_events(panel, event)[0]):
        return []
    how = "evenly" if baseline is None else f"evenly, and by {whose}"
    caption = (
        f"When {event}s happen. The lines spread each period's {event}s over its days: {how}. Days that stand out "
        "pass for clustering in the tests, unless a baseline allows for them."
    )
    return [Chart(defaults_by_day(panel, baseline, event), caption)]


def _points(curve: Curve) -> pd.DataFrame:
    """One column serves periods and covariates' values, so it is text."""
    return curve.points.set_axis(pd.Index(curve.points.index.map(str), name="at"))
