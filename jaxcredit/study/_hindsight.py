"""Which models rest on the column of `[cir]`, whose every value was computed from its obligor's whole series."""

from collections.abc import Iterable
from typing import Any

from jaxcredit._core._errors import listing
from jaxcredit.data._reading._columns import matching
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._ranges import covariates_read
from jaxcredit.study._study import Study

NOT_OUT_OF_SAMPLE = "rolled, but not out of sample"
_INPUT_KEYS = ("column", "numerator", "denominator")


def looks_ahead(config: Any, model: DefaultModel) -> bool:
    """Whether the model reads that column, or one derived from it."""
    if config.cir is None or config.data is None:
        return False
    columns = [config.cir.column]
    for name, recipe in config.data.derive.items():
        inputs = filter(None, (getattr(recipe, key, None) for key in _INPUT_KEYS))
        if any(matching(source, columns) for source in inputs):
            columns.append(name)
    return any(matching(name, columns) for name in covariates_read(model))


def rolled_sample(config: Any, models: Iterable[DefaultModel]) -> str:
    """What to call the scores of these models when they are rolled."""
    return NOT_OUT_OF_SAMPLE if any(looks_ahead(config, model) for model in models) else "out of sample"


def judged_sample(study: Study, names: Iterable[str]) -> str:
    """What to call the scores of these among `study.judged`, to open a sentence."""
    if study.judged is not study.rolling:
        return "In sample"
    return rolled_sample(study.config, (study.fits[name].model for name in names)).capitalize()


def hindsight_warnings(config: Any) -> list[str]:
    if config.cir is None:
        return []
    names = [name for name, table in (config.models or {}).items() if looks_ahead(config, table.build())]
    if not names:
        return []
    return [
        f"The column {config.cir.column!r} of [cir] is computed from each obligor's whole series, later periods "
        f"included. The scores of {listing(names)} rest on it, so they are not out of sample, even when rolled. For "
        "scores that are, use the PDs themselves as the covariate."
    ]
