"""The curves that a fit's splines trace."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import Spline, coefficient_names
from jaxcredit.intensity._exhibits import Curve
from jaxcredit.intensity._fit import Fit
from jaxcredit.optim._covariance import standard_errors, transformed

_POINTS = 101


def spline_curves(fit: Fit, panel: Panel) -> Iterator[Curve]:
    """What each spline adds to its linear predictor, against the covariate's median, with a 95% band."""
    for block, terms in fit.model._linear_blocks:
        names = dict(zip(coefficient_names(terms), fit.model.names[block], strict=True))
        for spline in (term for term in terms if isinstance(term, Spline)):
            own = [names[name] for name in spline.names]
            if fit.params[own].notna().all():
                yield _curve(spline, own, fit, panel)


def _curve(spline: Spline, names: list[str], fit: Fit, panel: Panel) -> Curve:
    values = panel.view.numbers(spline.covariate)
    low, median, high = np.quantile(
        values, [0.01, 0.5, 0.99], method="inverted_cdf", weights=panel.view.weight
    )
    knots = np.asarray(spline.knots)
    grid = np.linspace(min(low, knots[0]), max(high, knots[-1]), _POINTS)
    basis = np.column_stack(spline.expand({spline.covariate: np.append(grid, median)}))
    basis = basis[:-1] - basis[-1]
    value = basis @ fit.params[names].to_numpy()
    margin = special.ndtri(0.975) * standard_errors(
        transformed(basis, fit.covariance.loc[names, names].to_numpy())
    )
    points = pd.DataFrame(
        {"value": value, "lower": value - margin, "upper": value + margin},
        pd.Index(grid, name=spline.covariate),
    )
    caption = (
        "A spline shows what its covariate adds to the linear predictor, against its median. Bands are 95%."
    )
    return Curve(names[0].removesuffix("[1]"), points, caption)
