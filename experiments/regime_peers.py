"""statsmodels' Markov regression, set up as the switching AR(1)."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from jaxcredit.regimes import SwitchingAR


def markov_regression(series: Any, regimes: int = 2, covariates: Any = None) -> MarkovRegression:
    """statsmodels labels a move by the period that it enters, so it gets the covariates of the period before."""
    series = np.asarray(series)
    rows = None if covariates is None else np.column_stack([np.ones(len(series)), covariates])[:-1]
    return MarkovRegression(series[1:], regimes, exog=series[:-1], switching_variance=True, exog_tvtp=rows)


def their_params(model: SwitchingAR) -> Float[np.ndarray, " params"]:
    """Their chain holds probabilities, or with covariates the log-odds against moving to the last regime."""
    regimes, terms = len(model.a), np.concatenate([model.a[:, :, None], model.b], axis=2)
    log_odds = np.stack([np.insert(-terms[source], source, 0.0, axis=0) for source in range(regimes)])
    if model.b.size:
        chain = (log_odds - log_odds[:, -1:])[:, :-1].transpose(1, 2, 0).ravel()
    else:
        chain = special.softmax(log_odds[:, :, 0], axis=1)[:, :-1].T.ravel()
    return np.concatenate([chain, model.theta * (1 - model.beta), model.beta, model.v**2])
