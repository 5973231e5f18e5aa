"""The part of `[forecasts]` that users act on: the period after the data."""

import numpy as np
import pandas as pd

from jaxcredit import diagnostics
from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._text import years
from jaxcredit.data import Panel
from jaxcredit.data._panels._lags import lagged
from jaxcredit.data._reading._notes import Caution, noting
from jaxcredit.intensity._ranges import covariates_read
from jaxcredit.study._sections import Folded, Section, Table, by_model
from jaxcredit.study._study import Study

_TITLE = "The latest forecast"
_NO_FORECAST = "There is no forecast for the period after the data."


def latest(study: Study, riskiest: int, preferred: list[str], horizon: float, predictions: Table) -> Section:
    """`preferred` lists the models, the best of defaults first. `horizon` is that at which their ranking was judged."""
    panel = study.panel
    results = study.rolling or study.fits
    results = {name: result for name, result in results.items() if np.atleast_1d(result.converged)[-1]}
    if not results:
        return Section(_TITLE, [f"{_NO_FORECAST} The last window gave no estimate."], [predictions])
    lead = min(results, key=preferred.index)
    covariates = covariates_read(results[lead].model)
    try:
        rows = panel.view.next_period(covariates)
    except InputError as error:
        return Section(_TITLE, [f"{_NO_FORECAST} {error}"], [predictions])
    forecasts = {name: result.forecast(panel).set_index("obligor") for name, result in results.items()}
    top = pd.DataFrame({name: frame["pd"] for name, frame in forecasts.items()}).nlargest(riskiest, lead)
    findings = [_headline(lead, results[lead].model.event, forecasts[lead], rows)]
    findings += [note for note in panel.view.forecast_notes(covariates) if not isinstance(note, Caution)]
    is_newest = panel.view.has_newest_rows
    if not is_newest and not panel.view.is_counts:
        findings[-1] += _accuracy_a_period_late(study, lead, horizon)
    age = "newest covariates" if is_newest else f"covariates of a {panel.frequency} before"
    caption = (
        f"The riskiest obligors under {lead!r}: each model's probability for {rows.periods.astype(str)[0]}, from its "
        f"latest estimates and each obligor's {age}."
    )
    blocks: list = [
        Folded("The riskiest obligors", [Table(None, top, caption, dict.fromkeys(top.columns, ".2%"))]),
        Table("latest_forecast", by_model(forecasts)),
        predictions,
    ]
    return Section(_TITLE, findings, blocks)


def _headline(name: str, noun: str, forecast: pd.DataFrame, rows: Panel) -> str:
    pds, lead = forecast["pd"], f"For {rows.periods.astype(str)[0]}, {name!r} expects"
    if rows.view.is_counts:
        return f"{lead} {pds @ rows.view.weight:,.1f} {noun}s among {counted(rows.n_obligors, 'obligor')}."
    return (
        f"{lead} {pds.sum():,.1f} {noun}s among {counted(len(pds), 'obligor')}. The riskiest is {pds.idxmax()}, at "
        f"{pds.max():.1%}."
    )


def _accuracy_a_period_late(study: Study, name: str, horizon: float) -> str:
    """How well the model ranked in the past when each row had the covariates of the row before, as now."""
    result, event = study.judged[name], study.fits[name].model.event
    on_time = (study.out_of_sample if study.judged is study.rolling else study.in_sample)[name]
    try:
        with noting():
            late = result.predict(lagged(study.panel, 1, {}))
        ratios = [
            diagnostics.accuracy(pds, study.panel, horizon, event=event).accuracy_ratio
            for pds in (late, on_time)
        ]
    except InputError:
        return ""
    if np.isnan(ratios).any():
        return ""
    return (
        f" Past forecasts from covariates that old had an accuracy ratio of {ratios[0]:.2f} over {years(horizon)}, "
        f"against {ratios[1]:.2f} from current ones."
    )
