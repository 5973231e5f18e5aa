"""The `[models.NAME]` tables."""

from abc import abstractmethod
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._events import Event
from jaxcredit.intensity import Baseline, FrailtyIntensity, HierarchicalIntensity, Intensity, Shock
from jaxcredit.intensity._baseline import Cycle
from jaxcredit.intensity._engine._estimates import Covariance
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._outcomes import Timing
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.study._settings import Count, Settings
from jaxcredit.study._term_settings import TermKey, built


class BaselineSettings(Settings):
    calendar: Literal["intra_month", "day_of_week"] | None = None
    segments: dict[str, list[int]] | None = None
    by: Cycle = "day_of_month"
    roll_forward: list[int] = Field(default_factory=list)
    weights: list[float] | None = None

    @model_validator(mode="after")
    def _check(self) -> "BaselineSettings":
        if (self.calendar is None) == (self.segments is None):
            raise ValueError("give either calendar or segments.")
        if self.calendar is not None and {"by", "roll_forward"} & self.model_fields_set:
            raise ValueError("by and roll_forward describe your own segments, and do not go with calendar.")
        self.build()
        return self

    def build(self) -> Baseline:
        if self.segments is not None:
            return Baseline(self.segments, self.by, self.roll_forward, self.weights)
        return (Baseline.intra_month if self.calendar == "intra_month" else Baseline.day_of_week)(
            self.weights
        )


# A baseline is a table, or just the name of a calendar.
BaselineKey = Annotated[
    BaselineSettings, BeforeValidator(lambda key: {"calendar": key} if isinstance(key, str) else key)
]


class ModelSettings(Settings):
    """What all kinds of model share."""

    link: Link = "exp"
    ridge: float = 0.0
    offset: str | None = None
    cov: Covariance = "hessian"
    max_steps: Count | None = None
    rolling_step: Count | None = None

    @model_validator(mode="after")
    def _check(self) -> "ModelSettings":
        self.build()
        return self

    @abstractmethod
    def build(self) -> DefaultModel: ...

    def with_covariates(self, covariates: list[TermKey]) -> "ModelSettings":
        """Replace the covariates of the obligors' own intensity."""
        return self.model_copy(
            update={"covariates" if "covariates" in type(self).model_fields else "individual": covariates}
        )


class IntensitySettings(ModelSettings):
    kind: Literal["intensity"]
    covariates: list[TermKey]
    timing: Timing = "discrete"
    event: Event = "default"
    baseline: BaselineKey | None = None

    def build(self) -> Intensity:
        baseline = None if self.baseline is None else self.baseline.build()
        return Intensity(
            built(self.covariates),
            self.link,
            self.timing,
            event=self.event,
            ridge=self.ridge,
            baseline=baseline,
            offset=self.offset,
        )


class ShockKeys(Settings):
    arrival: list[TermKey] = Field(default_factory=list)
    impact: list[TermKey] = Field(default_factory=list)


class HierarchicalSettings(ModelSettings):
    kind: Literal["hierarchical"]
    individual: list[TermKey] | None = None
    common: ShockKeys | None = None
    group: ShockKeys | None = None
    link: Link = "softplus"
    starts: Count = 6
    min_gain: float = 1.0

    def build(self) -> HierarchicalIntensity:
        common, group = (
            None if keys is None else Shock(built(keys.arrival), built(keys.impact))
            for keys in (self.common, self.group)
        )
        return HierarchicalIntensity(
            None if self.individual is None else built(self.individual),
            common,
            group,
            self.link,
            ridge=self.ridge,
            starts=self.starts,
            min_gain=self.min_gain,
            offset=self.offset,
        )


class FrailtySettings(ModelSettings):
    kind: Literal["frailty"]
    covariates: list[TermKey]
    timing: Timing = "discrete"
    persistence: float | None = None

    def build(self) -> FrailtyIntensity:
        if self.link != "exp":
            raise InputError('Frailty multiplies intensities, so its link is "exp".')
        return FrailtyIntensity(
            built(self.covariates), self.timing, self.persistence, ridge=self.ridge, offset=self.offset
        )


class PythonSettings(ModelSettings):
    """A model that was given to `study.run` as an object."""

    kind: Literal["python"]
    description: str = ""
    _model: DefaultModel | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> "PythonSettings":  # pyright: ignore[reportIncompatibleVariableOverride]
        if not (info.context or {}).get("has_python_models"):
            raise ValueError(
                "this model is Python code, so give it to jaxcredit.study.run(config, models={...})."
            )
        return self

    def holding(self, model: DefaultModel) -> "PythonSettings":
        settings = self.model_copy(update={"description": model.description})
        settings._model = model
        return settings

    def build(self) -> DefaultModel:
        assert self._model is not None
        return self._model

    def with_covariates(self, covariates: list[TermKey]) -> ModelSettings:
        raise InputError("[sweep] cannot replace the covariates of a model that was given in Python.")


def _default_kind(table: Any) -> Any:
    return {"kind": "intensity", **table} if isinstance(table, dict) else table


AnyModel = Annotated[
    IntensitySettings | HierarchicalSettings | FrailtySettings | PythonSettings,
    Field(discriminator="kind"),
    BeforeValidator(_default_kind),
]
