"""What a report opens with, and all that the terminal prints: the answers and the cautions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcredit.data._reading._notes import Caution
from jaxcredit.optim import Status
from jaxcredit.study._answers import _clustering, _forecasts, _losses
from jaxcredit.study._questions import Answer, first_screen
from jaxcredit.study._sections import Section
from jaxcredit.study._steps._data import in_one_line
from jaxcredit.study._study import Study

SIMULATED = "These data are simulated. Nothing here describes real firms."


class Opening(NamedTuple):
    """`subject` describes the panel, and is empty without one."""

    subject: str
    answers: list[Answer]
    cautions: list[str]


def opening_of(study: Study, sections: Sequence[Section], warnings: Sequence[str]) -> Opening:
    answers = [answer for section in sections for answer in section.answers]
    with study.failures.noting("the answers"):
        answers.extend(filter(None, _across_steps(study)))
    cautions = [
        *([SIMULATED] if study.simulated else []),
        *(study.config.notes or ()),
        *warnings,
        *(str(text) for section in sections for text in section.findings if isinstance(text, Caution)),
        *_about_lead(study),
    ]
    subject = in_one_line(study.panel) if "data" in study.results else ""
    return Opening(subject, first_screen(answers), list(dict.fromkeys(cautions)))


def _across_steps(study: Study) -> Iterator[Answer | None]:
    evidence, judged = study.evidence, study.evidence.forecasts
    if judged is not None:
        lead = evidence.lead_among(list(judged.totals.index))
        yield _forecasts.rank(judged, lead)
        yield _forecasts.level(judged, lead)
        yield _forecasts.choice(evidence)
    elif evidence.clustering:
        yield _clustering.level_of_column(next(iter(evidence.clustering.values())))
    if evidence.clustering:
        yield _clustering.by_rescaling(evidence)
    elif judged is not None and judged.event == "default":
        # A model that expects clustering would hide it.
        names = list(judged.totals.index)
        independent = [name for name in names if not study.fits[name].model._ties_obligors]
        yield _clustering.by_dispersion(
            judged, evidence.lead_among(independent or names), evidence.bootstraps
        )
    if evidence.losses is not None:
        yield _losses.loss(evidence, evidence.losses)


def _about_lead(study: Study) -> list[str]:
    """The trouble in a fit is a caution only if the answers rest on that fit."""
    if not study.fits:
        return []
    lead = study.evidence.lead_among(list(study.fits))
    fit = study.fits[lead]
    return [] if fit.status == Status.CONVERGED else [f"Model {lead!r}: {fit.message}"]
