"""The calls that estimate regimes."""

from typing import Any

import numpy as np
import optax

from jaxcredit._core._errors import EstimationError, InputError, listing, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._tables import Frame
from jaxcredit.optim._solve import require_optimizer
from jaxcredit.regimes._batches import RegimeFits, RollingRegimes
from jaxcredit.regimes._estimates import RegimeEstimates, estimates_of
from jaxcredit.regimes._fit import RegimeFit
from jaxcredit.regimes._model import SwitchingAR, require_estimates
from jaxcredit.regimes._problems import counts_problem, least_observations, series_problem
from jaxcredit.regimes._sample import RegimeSample, counts_sample, is_one_series, series_sample
from jaxcredit.regimes._search import Options, search

# The chain of six regimes already has 30 parameters, and compiling grows faster than that.
MOST_REGIMES = 6
_MOST_STARTS = 10_000


@in_float64
def fit(
    series: Any,
    regimes: int = 2,
    *,
    covariates: Any = None,
    start: SwitchingAR | None = None,
    starts: int | None = None,
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Any:
    """Estimate a switching AR(1) by maximum likelihood, in whatever units the series has.

    Args:
        series: values indexed by period, or a flat array. A frame's columns are all fitted in one batch. NaN is a
            missing value.
        regimes: how many there are, from 2 to 6.
        covariates: what the transitions depend on. Row t drives the move from period t to period t + 1.
        start: a model to start from, in place of the search.
        starts: how many starts the search makes for each series; by default 16 for each regime after the first.
        seed: for the starts after the first ten, which are fixed.
        optimizer: any optax optimiser, in place of damped Newton. It sees standardised parameters.
        max_steps: by default 200 for Newton's method and 10,000 for another optimiser.
        throw: whether a single fit that fails raises `EstimationError`, or returns with its status.

    Returns:
        A `RegimeFit`, or for a frame `RegimeFits`. There a column that fails is marked and gives NaN, with one
            warning for them all.

    Raises:
        EstimationError: with `throw`, if a single series gives no estimate.

    Examples:
        >>> truth = jc.regimes.SwitchingAR(beta=[0.5, 0.5], theta=[1, 3], v=[0.1, 0.2], a=[3, 2])
        >>> series = jc.regimes.simulate(truth, 400, seed=0).values[0]
        >>> jc.regimes.fit(series).params[["low.theta", "high.theta"]].round(1).to_dict()
        {'low.theta': 1.0, 'high.theta': 3.0}
    """
    options = _options(regimes, starts, seed, optimizer, max_steps)
    sample = series_sample(series, covariates)
    values = sample.values.to_numpy()
    rows = _covariate_rows(sample)
    problem = series_problem(values, np.repeat(rows, values.shape[1], axis=2), regimes)
    if start is not None:
        require_estimates(start)
        if start.b.shape != (regimes, regimes - 1, rows.shape[1]):
            raise InputError("start must have as many regimes and covariates as the fit.")
    first = None if start is None else problem.standardised(start)
    estimates = estimates_of(problem, search(problem, options, first))
    if is_one_series(series):
        return _single(estimates, sample, throw)
    return RegimeFits(estimates, sample)._warned()


@in_float64
def fit_rolling(
    series: Any,
    window: int,
    regimes: int = 2,
    *,
    step: int = 1,
    expanding: bool = False,
    covariates: Any = None,
    starts: int | None = None,
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> RollingRegimes:
    """Estimate a switching AR(1) as it would have been estimated at each past date, all in one batch.

    Each window has its own scaling, starts and order of regimes. One that fails is marked and gives NaN, with one
    warning for them all.

    Args:
        series: one series, indexed by period.
        window: how many periods before each forecast period to use.
        regimes: how many there are, from 2 to 6.
        step: how many periods pass between estimates. The period after the data always gets one.
        expanding: use all earlier periods, with `window` as the least.
        covariates: what the transitions depend on. Row t drives the move from period t to period t + 1.
        starts: how many starts the search makes; by default 16 for each regime after the first.
        seed: for the starts that are drawn at random.
        optimizer: any optax optimiser, in place of damped Newton. It sees standardised parameters.
        max_steps: by default 200 for Newton's method and 10,000 for another optimiser.

    Returns:
        The estimates, with a row for each period that they forecast.
    """
    options = _options(regimes, starts, seed, optimizer, max_steps)
    sample = series_sample(series, covariates)
    if sample.values.shape[1] != 1:
        raise InputError("A rolling fit takes one series. Choose a column.")
    values = sample.values.to_numpy()[:, 0]
    rows = _covariate_rows(sample)[:, :, 0]
    require_count("window", window, least=least_observations(regimes, rows.shape[1]) + 1)
    windows = Windows.sliding(len(values), window, step, expanding)
    require_within("periods", len(windows), "Each period gets a fit of its own, unless step is above 1.")
    problem = series_problem(windows.cut(values), windows.cut(rows), regimes)
    estimates = estimates_of(problem, search(problem, options))
    return RollingRegimes(estimates, sample, windows.start, windows.stop)._warned()


@in_float64
def fit_counts(
    counts: Frame,
    regimes: int = 2,
    *,
    period: str = "period",
    group: str | None = None,
    obligors: str = "obligors",
    defaults: str = "defaults",
    frequency: Frequency | None = None,
    covariates: Any = None,
    starts: int | None = None,
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> RegimeFit:
    """Estimate regimes from default counts: binomial, with a PD for each class in each shared regime.

    Args:
        counts: a row for each period and class, with its obligors at the start and its defaults.
        regimes: how many there are, from 2 to 6.
        period: the column of periods.
        group: the column of classes, such as ratings. Without it there is one row for each period.
        obligors: the column that counts those at risk when the period began.
        defaults: the column that counts those of them that defaulted during it.
        frequency: the periods' length, if they do not show it.
        covariates: what the transitions depend on. Row t drives the move from period t to period t + 1.
        starts: how many starts the search makes; by default 16 for each regime after the first.
        seed: for the starts that are drawn at random.
        optimizer: any optax optimiser, in place of damped Newton. It sees standardised parameters.
        max_steps: by default 200 for Newton's method and 10,000 for another optimiser.
        throw: whether a fit that fails raises `EstimationError`, or returns with its status.

    Returns:
        The fit, whose PDs are per period.

    Raises:
        EstimationError: with `throw`, if there is no estimate, as when the counts vary no more than chance.

    Examples:
        >>> defaults = [10, 10, 10, 100, 100, 100] * 2
        >>> counts = pd.DataFrame({"period": range(2001, 2013), "obligors": 1000, "defaults": defaults})
        >>> print(jc.regimes.fit_counts(counts).model.pd.ravel().round(3))
        [0.01 0.1 ]
    """
    options = _options(regimes, starts, seed, optimizer, max_steps)
    sample = counts_sample(counts, period, group, obligors, defaults, frequency, covariates)
    assert sample.obligors is not None
    tables = sample.values.to_numpy(), sample.obligors.to_numpy()
    problem = counts_problem(*tables, _covariate_rows(sample), regimes)
    return _single(estimates_of(problem, search(problem, options)), sample, throw)


def _options(
    regimes: int,
    starts: int | None,
    seed: int,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
) -> Options:
    require_count("regimes", regimes, least=2)
    require_optimizer(optimizer)
    starts = 16 * (regimes - 1) if starts is None else starts
    steps = (200 if optimizer is None else 10_000) if steps is None else steps
    require_count("starts", starts)
    require_within("starts", starts)
    require_count("seed", seed, least=0)
    require_count("max_steps", steps)
    for what, count, most in ("regimes", regimes, MOST_REGIMES), ("starts", starts, _MOST_STARTS):
        if count > most:
            raise InputError(f"{what} can be at most {most:,}, not {count:,}.")
    return Options(starts, seed, optimizer, steps)


def _covariate_rows(sample: RegimeSample) -> np.ndarray:
    """The covariates with an axis for the series, once each is seen to vary on its own."""
    rows = sample.covariates.to_numpy(float)
    moved = rows - rows[:1]
    moved = moved / np.maximum(np.abs(moved).max(0), np.finfo(float).tiny)
    for place, name in enumerate(sample.covariates.columns):
        if np.linalg.matrix_rank(moved[:, : place + 1], rtol=1e-9) <= place:
            raise InputError(
                f"The covariate {listing([name])} is constant, or collinear with those before it. Remove it."
            )
    return rows[:, :, None]


def _single(estimates: RegimeEstimates, sample: RegimeSample, throw: bool) -> RegimeFit:
    result = RegimeFit(estimates.one(0, len(sample.index)), sample)
    if throw and not result.converged:
        raise EstimationError(result.message)
    return result
