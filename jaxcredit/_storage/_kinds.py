"""The only types that a saved file can hold, under names that stay the same when the code moves."""

import dataclasses
from typing import Any, NamedTuple

from jaxcredit import cir, intensity, merton, regimes
from jaxcredit.data._panels._terms import Term
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity import _ranges, _sample
from jaxcredit.intensity._engine._estimates import Estimates
from jaxcredit.regimes import _estimates as regime_estimates
from jaxcredit.regimes import _sample as regime_sample


class Kind(NamedTuple):
    """A stored type.

    Attributes:
        fields: its attributes. Each is stored under its name without the underscore. If one is renamed, write
            `stored_name:attribute`; if one is added, give it a default, which earlier files then get.
        coded_status: whether its `status` holds a kernel's codes, which are stored as names.
    """

    type: Any
    fields: str
    coded_status: bool = False

    @property
    def attributes(self) -> dict[str, str]:
        """By stored name."""
        return {field.split(":")[0].lstrip("_"): field.split(":")[-1] for field in self.fields.split()}

    def build(self, values: dict[str, Any]) -> Any:
        """Without the constructor, whose arguments are not the fields."""
        given = {self.attributes[name]: value for name, value in values.items()}
        if issubclass(self.type, tuple):
            return self.type(**given)
        built = object.__new__(self.type)
        for field in dataclasses.fields(self.type):
            value = given.get(field.name, field.default)
            if value is dataclasses.MISSING:
                raise KeyError(field.name)
            object.__setattr__(built, field.name, value)
        return built


RESULTS = {
    "fit": Kind(intensity.Fit, "model cov _estimates _sample"),
    "rolling fit": Kind(intensity.RollingFit, "model cov window step expanding _estimates _sample"),
    "regime fit": Kind(regimes.RegimeFit, "_estimates _sample"),
    "regime fits": Kind(regimes.RegimeFits, "_estimates _sample"),
    "rolling regime fit": Kind(regimes.RollingRegimes, "_estimates _sample _starts _stops"),
    "class fit": Kind(regimes.ClassFit, "params std_errors log_likelihood n_periods _status"),
    "cir fit": Kind(cir.CIRFit, "params status n_changes horizon _timeline _pds _intensities"),
    "merton fit": Kind(
        merton.MertonFit,
        "method params std_errors distances log_likelihood n_days status _timeline _by_period",
    ),
}

_MODEL = "coefficients event offset ridge timing baseline"

KINDS = RESULTS | {
    "intensity": Kind(intensity.Intensity, f"{_MODEL} link terms:_encoding"),
    "hierarchical intensity": Kind(
        intensity.HierarchicalIntensity, f"{_MODEL} link starts min_gain blocks:_encoding"
    ),
    "frailty intensity": Kind(intensity.FrailtyIntensity, f"{_MODEL} persistence _cases terms:_encoding"),
    "baseline": Kind(intensity.Baseline, "segments by roll_forward fixed _weights"),
    "spline": Kind(intensity.Spline, "covariate df knots _learned"),
    "interaction": Kind(intensity.Interaction, "factors"),
    "term": Kind(Term, "covariate categories"),
    "timeline": Kind(Timeline, "frequency dated year_end week_end"),
    "estimates": Kind(
        Estimates,
        "params reported covariance log_likelihood status blamed steps baseline state",
        coded_status=True,
    ),
    "sample": Kind(_sample.Sample, "timeline start stop rows events simulated ranges weighting"),
    "range": Kind(_ranges.Range, "covariate least low high most"),
    "regime estimates": Kind(
        regime_estimates.RegimeEstimates,
        "params covariance log_likelihood one_regime_log_likelihood n_observed status filtered smoothed",
    ),
    "regime sample": Kind(regime_sample.RegimeSample, "timeline first values covariates obligors"),
}
