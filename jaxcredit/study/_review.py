"""The warnings of a run: those that `check` gives, and the rows that dominate a fit or a forecast."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, listing
from jaxcredit.data._reading._notes import Caution, noting
from jaxcredit.intensity._ranges import covariates_read
from jaxcredit.intensity._wild_rows import (
    WildRows,
    WildRowWarning,
    dominating_fit,
    dominating_forecast,
    dominating_windows,
    named_values,
)
from jaxcredit.study._hindsight import hindsight_warnings
from jaxcredit.study._screening import remedy_in, screen
from jaxcredit.study._sections import Section, Table
from jaxcredit.study._steps._data import model_covariates
from jaxcredit.study._study import Study


def without_wild_row_warnings() -> warnings.catch_warnings:
    """Steps run within this block, since `review` names those rows in the report."""
    return warnings.catch_warnings(action="ignore", category=WildRowWarning)


def review(study: Study, sections: list[Section]) -> tuple[list[str], list[Section]]:
    """The warnings that no section has given yet, and any further sections."""
    about_data, about_fits, listings = [], [], []
    with study.failures.noting("the search for doubtful data"):
        about_data = _data_warnings(study) + hindsight_warnings(study.config)
        about_fits, listings = _wild_rows(study, about_data)
    said = {finding for section in sections for finding in section.findings}
    return [text for text in about_data + about_fits if text not in said], listings


def _data_warnings(study: Study) -> list[str]:
    cautions = [str(note) for note in study.notes if isinstance(note, Caution)]
    if study.before_dropping is None:
        return cautions
    present = [name for name in model_covariates(study) if _is_readable(study, name)]
    found = screen(study.before_dropping, study.results.get("data"), present, study.config.data)
    return list(dict.fromkeys([*found, *cautions]))


def _is_readable(study: Study, name: str) -> bool:
    """A covariate that is absent or garbled fails its model, whose message says so."""
    assert study.before_dropping is not None
    try:
        with noting():
            study.before_dropping.drop_missing([name])
    except InputError:
        return False
    return True


def _wild_rows(study: Study, said: list[str]) -> tuple[list[str], list[Section]]:
    """A warning for each covariate through which some rows dominate, and the section that lists them all."""
    found = [(name, where, wild) for name in study.fits for where, wild in _dominating(study, name)]
    if not found:
        return [], []
    by_covariate: dict[str, list[tuple[str, WildRows]]] = {}
    for name, _, wild in found:
        by_covariate.setdefault(wild.span.covariate, []).append((name, wild))
    texts = [_warning(study, alike, said) for alike in by_covariate.values()]
    tables = {(name, where, wild.span.covariate): wild.rows for name, where, wild in found}
    table = pd.concat(tables, names=["model", "dominates", "covariate"]).droplevel(-1)
    caption = (
        "Rows with a covariate far from the rest. They dominate a fit if the other rows reject its slope, and a "
        "forecast if their probability is extreme and not borne out."
    )
    blocks: list = [Table("wild_rows", table, caption, {"pd": ".2%", "value": ".6g"})]
    return texts, [Section("Rows that dominate", [], blocks, appendix=True)]


def _dominating(study: Study, name: str) -> Iterator[tuple[str, WildRows]]:
    panel, fit, rolling = study.panel, study.fits[name], study.rolling.get(name)
    yield from (("fit", wild) for wild in dominating_fit(fit, panel))
    if rolling is not None:
        yield from (("window", wild) for wild in dominating_windows(rolling, panel))
        if rolling.converged.iloc[:-1].any():
            forecasts = study.out_of_sample[name]["pd"].to_numpy()
            pds = np.concatenate([np.full(len(panel) - len(forecasts), np.nan), forecasts])
            found = dominating_forecast(rolling, panel, pds, "the scores out of sample")
            yield from (("scores", wild) for wild in found)
    # No obligor may be left to forecast, which [forecasts] reports.
    with suppress(InputError), without_wild_row_warnings():
        latest, newest = rolling or fit, panel.view.next_period(covariates_read(fit.model))
        pds = latest.forecast(panel)["pd"].to_numpy()
        found = dominating_forecast(latest, newest, pds, "the latest forecast")
        yield from (("latest forecast", wild) for wild in found)


def _warning(study: Study, alike: list[tuple[str, WildRows]], said: list[str]) -> str:
    """One warning for all the models and results that one covariate spoils, told for the first model."""
    lead, first = alike[0]
    by_rows: dict[str, list[WildRows]] = {}
    for wild in (wild for name, wild in alike if name == lead):
        by_rows.setdefault(named_values(wild.rows), []).append(wild)
    sentences = [f"Under {lead!r}, the covariate {first.span.covariate!r} is usually {first.span.usual}."]
    for values, results in by_rows.items():
        effects = "; ".join(wild.effect for wild in results)
        sentences.append(f"It is {values}, and {results[0].dominate} {effects}.")
    if others := list(dict.fromkeys(name for name, _ in alike if name != lead)):
        sentences.append(f"It also affects {listing(others)}.")
    remedy = remedy_in(study.config.data, first.span, first.rows["value"].to_numpy())
    return " ".join(sentences if any(remedy in text for text in said) else [*sentences, remedy])
