"""`[models.NAME]`: fit each model on the whole panel, and compare them."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import pandas as pd
from pydantic import Field

from jaxcredit._core._errors import JaxcreditError
from jaxcredit._core._progress import track
from jaxcredit._core._text import p_value_cell
from jaxcredit.intensity import Fit, fit, likelihood_ratio
from jaxcredit.intensity._fit import errors_in_words
from jaxcredit.intensity._nested import why_not_nested
from jaxcredit.optim import Status
from jaxcredit.study._model_settings import AnyModel, ModelSettings
from jaxcredit.study._sections import Folded, Section, SolverNote, Table, by_model
from jaxcredit.study._steps._exhibits import exhibits_section
from jaxcredit.study._study import Study, StudyStep

# A difference in BIC at which the odds are about 20 to 1.
CLEAR_LEAD = 6.0
_MOST_UNFOLDED = 10


@contextmanager
def about_model(name: str) -> Iterator[None]:
    """Say which model an error is about."""
    try:
        yield
    except JaxcreditError as error:
        raise type(error)(f"Model {name!r}: {error}") from error


def run(study: Study, models: dict[str, ModelSettings]) -> list[Section]:
    def fit_one(name: str) -> Fit:
        settings = models[name]
        with about_model(name):
            return fit(settings.build(), study.panel, settings.cov, max_steps=settings.max_steps)

    fits = study.fits = study.each_model("models", fit_one, track(list(models), "Fitting"))
    columns = {
        "parameters": "n_params",
        "events": "n_events",
        "log_likelihood": "log_likelihood",
        "AIC": "aic",
        "BIC": "bic",
    }
    comparison = pd.DataFrame(
        [
            {"model": name, "form": result.model.description}
            | {column: getattr(result, attribute) for column, attribute in columns.items()}
            for name, result in fits.items()
        ]
    )
    with_errors = {name: one for name, one in fits.items() if "standard errors" not in one.model.refusals}
    methods = " or ".join(
        dict.fromkeys(errors_in_words(one.model, one.cov, one._sample) for one in with_errors.values())
    )
    blocks: list = [
        Table(
            "models",
            comparison,
            "Fitted on the whole panel. A lower AIC or BIC is better, among models of the same event and timing.",
            dict.fromkeys(["log_likelihood", "AIC", "BIC"], ",.1f"),
        ),
        Table("coefficients", by_model({name: result.table() for name, result in fits.items()})),
    ]
    if with_errors:
        caption = f"Estimates, with standard errors in brackets: {methods}."
        table = Table(None, _side_by_side(with_errors), caption)
        blocks.append(table if len(table.frame) <= _MOST_UNFOLDED else Folded("The estimates", [table]))
    if len(nested := _nested_tests(fits)):
        caption = "Likelihood-ratio tests. A small p-value says that what the full model adds is needed."
        table = Table("likelihood_ratios", nested, caption, {"statistic": ".2f", "p_value": p_value_cell})
        blocks.append(Folded("Likelihood-ratio tests", [table]))
    notes = [
        SolverNote(f"Model {name!r}: {result.message}")
        for name, result in fits.items()
        if result.status != Status.CONVERGED
    ]
    return [Section("The models compared", _best_fit(fits) + notes, blocks), *exhibits_section(study)]


def _side_by_side(fits: dict[str, Fit]) -> pd.DataFrame:
    def cells(result: Fit) -> pd.Series:
        table = result.table().dropna(subset="estimate")
        return table["estimate"].map("{:.4g}".format) + table["std_error"].map(" ({:.3g})".format)

    return (
        pd.concat({name: cells(result) for name, result in fits.items()}, axis=1)
        .fillna("")
        .rename_axis("parameter")
    )


def _nested_tests(fits: dict[str, Fit]) -> pd.DataFrame:
    pairs = [
        pair
        for pair in itertools.permutations(fits, 2)
        if why_not_nested(*map(fits.__getitem__, pair)) is None
    ]
    return pd.DataFrame(
        [
            {"restricted": small, "full": large, **vars(likelihood_ratio(fits[small], fits[large]))}
            for small, large in pairs
        ]
    )


def _best_fit(fits: dict[str, Fit]) -> list[str]:
    """Likelihoods compare only within one event and timing."""
    kinds: dict[tuple[str, str], list[str]] = {}
    for name, result in fits.items():
        kinds.setdefault((result.model.event, result.model.timing), []).append(name)
    findings = []
    for (_, timing), names in kinds.items():
        if len(names) > 1:
            best, second = sorted(names, key=lambda name: fits[name].bic)[:2]
            among = f" among the {timing}-time models" if len({timing for _, timing in kinds}) > 1 else ""
            lead = fits[second].bic - fits[best].bic
            doubt = " That is too little to tell them apart." if lead < CLEAR_LEAD else ""
            findings.append(
                f"On the whole panel, {best!r} has the lowest BIC{among}, {lead:,.1f} below that of {second!r}.{doubt}"
            )
    return findings


STEP = StudyStep(
    "models", Annotated[dict[str, AnyModel], Field(min_length=1)], run, order=30, needs=("data",)
)
