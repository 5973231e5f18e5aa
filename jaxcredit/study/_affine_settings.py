"""The `[affine]` table, and the calibrated model that it describes."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from jaxcredit._core._errors import EstimationError, suggest
from jaxcredit.cir import CIR, AffineIntensity
from jaxcredit.optim import Status
from jaxcredit.study._settings import Count, Settings, Years

NotNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, lt=1)]
Matrices = list[list[list[float]]]


class FactorSettings(Settings):
    kappa: NotNegative
    theta: NotNegative
    sigma: NotNegative
    start: NotNegative | None = None


class AdjustmentSettings(Settings):
    a: float
    b: Years


class TargetSettings(Settings):
    pd: Probability
    horizon: Years


class ClassSettings(Settings):
    loadings: dict[str, float]
    constant: float = 0.0
    specific: FactorSettings = FactorSettings(kappa=0, theta=0, sigma=0)
    adjustment: AdjustmentSettings | None = None
    target: TargetSettings | None = None
    default_curve: Annotated[list[Probability], Field(min_length=2)] | None = None

    @model_validator(mode="after")
    def _one_calibration(self) -> "ClassSettings":
        if self.target and "constant" in self.model_fields_set:
            raise ValueError("target sets the constant, so leave constant out.")
        if self.default_curve and (self.adjustment or self.target):
            raise ValueError(
                "default_curve sets the adjustment and the PDs, so leave adjustment and target out."
            )
        if self.default_curve and self.default_curve != sorted(self.default_curve):
            raise ValueError("default_curve is cumulative, so it cannot fall.")
        return self


class PublishedSettings(Settings):
    adjusted: Matrices | None = None
    unadjusted: Matrices | None = None


class AffineSettings(Settings):
    factors: Annotated[dict[str, FactorSettings], Field(min_length=1)]
    classes: Annotated[dict[str, ClassSettings], Field(min_length=1)]
    horizons: list[Years] = Field(default=[1.0, 2.0, 5.0, 10.0], min_length=1)
    centred: bool = False
    loading_multiples: list[float] = Field(default_factory=list)
    paths: Count | None = None
    steps: Count = 120
    published_percent: PublishedSettings = PublishedSettings()

    @model_validator(mode="after")
    def _consistent(self) -> "AffineSettings":
        for name, table in self.classes.items():
            for factor in table.loadings.keys() - self.factors.keys():
                raise ValueError(
                    f"class {name!r} loads on no factor {factor!r}. {suggest(factor, self.factors)}"
                )
        if self.horizons != sorted(set(self.horizons)):
            raise ValueError("horizons must rise.")
        size = len(self.classes)
        for kind, matrices in self.published_percent:
            if matrices and [[len(row) for row in rows] for rows in matrices] != [[size] * size] * len(
                self.horizons
            ):
                raise ValueError(
                    f"published_percent.{kind} needs a {size} by {size} matrix for each horizon."
                )
        return self

    def calibrate(self, multiple: float = 1.0) -> pd.DataFrame:
        """Each class's constant, a, b and status, with all loadings scaled by `multiple`."""
        rows = {name: self._calibrate(name, multiple) for name in self.classes}
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["constant", "a", "b", "status"]
        ).rename_axis("class")

    def build(self, calibrated: pd.DataFrame, multiple: float = 1.0) -> AffineIntensity:
        """The model with a row for each row of `calibrated`."""
        classes = [self.classes[name] for name in calibrated.index]
        common, common_start = _process(list(self.factors.values()))
        specific, specific_start = _process([table.specific for table in classes])
        return AffineIntensity(
            common,
            [[multiple * table.loadings.get(factor, 0.0) for factor in self.factors] for table in classes],
            specific,
            constant=calibrated["constant"],
            a=calibrated["a"],
            b=calibrated["b"],
            common_start=common_start,
            specific_start=specific_start,
            centred=self.centred,
        )

    def _calibrate(self, name: str, multiple: float) -> tuple[float, float, float, Status]:
        table, status = self.classes[name], Status.CONVERGED
        given = (table.adjustment or AdjustmentSettings(a=0, b=1)).model_dump() | {"constant": table.constant}
        model = self.build(pd.DataFrame(given, index=[name]), multiple)
        if table.target:
            model = model.with_default_probability(table.target.pd, table.target.horizon)
        if table.default_curve:
            fit = model.fit_adjustment(np.array(table.default_curve)[:, None])
            model, status = fit.model, fit.status[0]
            if not status.usable:
                raise EstimationError(f"No adjustment fits the default curve of {name!r}. {status.message}")
        return model.constant.item(), model.a.item(), model.b.item(), status


def _process(factors: list[FactorSettings]) -> tuple[CIR, list[float]]:
    kappa, theta, sigma = np.array([[factor.kappa, factor.theta, factor.sigma] for factor in factors]).T
    return CIR(kappa, theta, sigma), [
        factor.theta if factor.start is None else factor.start for factor in factors
    ]
