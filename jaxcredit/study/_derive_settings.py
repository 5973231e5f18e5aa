"""The `[data.derive]` table: each derived column's keys are the fields of its class."""

import dataclasses
import functools
import operator
from typing import Annotated, Any, Literal, get_type_hints

from pydantic import Field, create_model

from jaxcredit.data import Lag, Log, Map, PastDefaults, PeriodMean, Ratio, Step, Winsorise
from jaxcredit.data._panels._derive import Derived
from jaxcredit.study._settings import Settings

_KINDS: dict[str, Any] = {
    "log": Log,
    "ratio": Ratio,
    "lag": Lag,
    "map": Map,
    "winsorise": Winsorise,
    "period_mean": PeriodMean,
    "step": Step,
    "past_defaults": PastDefaults,
}


def _settings_for(kind: Any, recipe: Any) -> type[Settings]:
    types = get_type_hints(recipe)
    keys: dict[str, Any] = {
        key.name: (types[key.name], ... if key.default is dataclasses.MISSING else key.default)
        for key in dataclasses.fields(recipe)
    }
    keys["kind"] = (Literal[kind], ...)
    return create_model(recipe.__name__, __base__=Settings, **keys)


_any_kind: Any = functools.reduce(operator.or_, (_settings_for(*entry) for entry in _KINDS.items()))
DerivedSettings: Any = Annotated[_any_kind, Field(discriminator="kind")]


def recipe_of(settings: Any) -> Derived:
    keys = dict(settings)
    return _KINDS[keys.pop("kind")](**keys)
