"""Independent answers for the intensity tests."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxcredit as jc

COVARIATES = ["dtd", "stock_return", "tbill"]


def as_panel(frame, **options):
    return jc.Panel.from_frame(frame, event_date="event_date", **options)


def exposure(frame, timing):
    """Years at risk of monthly rows, with events at noon."""
    if timing == "discrete":
        return np.full(len(frame), 1 / 12)
    dates = frame["event_date"].dt
    return ((dates.day - 0.5) / dates.days_in_month).fillna(1.0).to_numpy() / 12


def glm(frame, covariates=COVARIATES, timing="discrete", event=1, **options):
    """statsmodels' fit. Its Newton method gives the observed information."""
    design = pd.concat([pd.Series(1.0, index=frame.index, name="intercept"), frame[covariates]], axis=1)
    links = sm.families.links
    family = sm.families.Binomial(links.CLogLog()) if timing == "discrete" else sm.families.Poisson()
    model = sm.GLM((frame["event"] == event) * 1.0, design, family, offset=np.log(exposure(frame, timing)))
    return model.fit(model.fit().params.to_numpy(), method="newton", tol=1e-12, **options)
