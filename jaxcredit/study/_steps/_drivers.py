"""What moves a risk figure most, in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcredit import risk
from jaxcredit._core._errors import InputError
from jaxcredit._core._text import amount
from jaxcredit.intensity import DefaultModel, HierarchicalIntensity
from jaxcredit.risk._measures import Measure
from jaxcredit.study._study import Study

# What each of a hierarchical model's intercepts scales.
_INTERCEPTS = {
    "common.impact.intercept": "the odds of default in a common shock",
    "common.arrival.intercept": "the rate of common shocks",
    "group.impact.intercept": "the odds of default in a group shock",
    "group.arrival.intercept": "the rate of group shocks",
    "individual.intercept": "obligors' own intensities",
}


@dataclass(frozen=True)
class Drivers:
    """The input with the largest effect on one figure of one model, and the effects of the model's layers.

    Attributes:
        kind: "covariate", or "parameter" in a model without covariates.
        moved: the figure after the input rises by `step`, and after it falls by as much.
        layers: by intercept, what 10% more of its layer adds to the figure. Empty for a model without shocks.
    """

    model: str
    measure: Measure
    value: float
    kind: str
    name: str
    step: float
    moved: tuple[str, str]
    layers: pd.Series

    @classmethod
    def of(cls, study: Study, model: str, measure: Measure, slopes: pd.DataFrame) -> "Drivers":
        """`slopes` are the measure's sensitivities."""
        found: risk.Forecast = study.results["portfolio"][model]
        kind = "covariate" if "covariate" in slopes.index else "parameter"
        name = str(slopes.loc[kind, "effect"].abs().fillna(0).idxmax())
        step = slopes.loc[kind, "step"][name]
        # A step this large is far from linear, so the forecast is made again.
        moved = _after(found, measure, name, step), _after(found, measure, name, -step)
        has_layers = model in study.fits and _scales_by_intercept(study.fits[model].model)
        layers = (
            slopes.loc["parameter", "derivative"].reindex(list(_INTERCEPTS) if has_layers else []).dropna()
        )
        value = found.figures([measure])["value"].item()
        return cls(model, measure, value, kind, name, step, moved, layers * np.log(1.1))

    @property
    def verdict(self) -> str:
        layer = "individual" if self.layers.empty else str(self.layers.abs().idxmax()).partition(".")[0]
        if layer == "individual":
            return f"The {self.kind} {self.name!r}"
        return f"{layer.capitalize()} shocks, and {self.name!r}"

    @property
    def findings(self) -> list[str]:
        rise, fall = self.moved
        largest = (
            f"Under {self.model!r}, the {self.kind} {self.name!r} moves the {self.measure} most. From "
            f"{amount(self.value)}, a rise of {self._size} ({amount(self.step)}) takes it to {rise}, and a fall to "
            f"{fall}."
        )
        return [largest, *([] if self.layers.empty else [self._on_layers(self.layers)])]

    @property
    def in_brief(self) -> str:
        """With only the strongest effect of shocks, beside that of obligors' own risk."""
        text = (
            f"Under {self.model!r}, {self._size} in {self.name!r} takes the {self.measure} from {amount(self.value)} "
            f"to {' or '.join(self.moved)}."
        )
        of_shocks = self.layers.drop("individual.intercept", errors="ignore")
        if of_shocks.empty:
            return text
        shown = self.layers.filter([of_shocks.abs().idxmax(), "individual.intercept"])
        return f"{text} {self._on_layers(shown)}"

    @property
    def _size(self) -> str:
        return "one standard deviation" if self.kind == "covariate" else "a tenth"

    @staticmethod
    def _on_layers(layers: pd.Series) -> str:
        first, *others = (
            (_INTERCEPTS[str(key)], amount(float(f"{effect:.3g}"))) for key, effect in layers.items()
        )
        rest = "".join(f"; in {what}, {effect}" for what, effect in others)
        return f"A 10% rise in {first[0]} adds about {first[1]}{rest}."


def _after(found: risk.Forecast, measure: Measure, name: str, move: float) -> str:
    try:
        return amount(found.shifted({name: move}).figures([measure])["value"].item())
    except InputError:
        return "more than the lattice holds"


def _scales_by_intercept(model: DefaultModel) -> bool:
    """Only under the exp link does an intercept multiply its layer's rate."""
    return isinstance(model, HierarchicalIntensity) and bool(model._shock_layers) and model.link == "exp"
