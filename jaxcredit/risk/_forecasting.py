"""The calls that make a forecast."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, listing, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._accuracy import horizon_periods
from jaxcredit.intensity import Fit, Intensity
from jaxcredit.intensity._fitting import require_model_and_panel
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._ranges import covariates_read
from jaxcredit.portfolio._factor import FactorIntensity
from jaxcredit.portfolio._mixture import checked_weights
from jaxcredit.risk._book import Exposures, book_in_panel, book_of, obligor_table
from jaxcredit.risk._dynamics import Dynamics
from jaxcredit.risk._engines import Factors, OnePeriod, Paths
from jaxcredit.risk._forecast import STEP_SHARE, Forecast
from jaxcredit.risk._levers import Levers
from jaxcredit.risk._motion import Motion, Scenario, errors_of, pinned_by
from jaxcredit.risk._origin import Origin
from jaxcredit.risk._sample import Sample
from jaxcredit.risk._setup import projection_of, simulation_of
from jaxcredit.risk._uncertainty import Errors
from jaxcredit.risk._valuation import Valuation

_FACTOR_PARAMETERS = ("mean", "volatility", "loading")
_LONGEST_HORIZON = 100


@in_float64
def forecast(
    model: Fit | DefaultModel,
    panel: Panel,
    exposures: Exposures | None = None,
    *,
    horizon: float | None = None,
    exits: Fit | DefaultModel | float | None = None,
    dynamics: Dynamics | None = None,
    scenario: Scenario | None = None,
    paths: int | None = None,
    seed: int | None = None,
    unit: float | None = None,
    points: int = 2048,
    precision: float = 0.01,
    parameter_uncertainty: bool = False,
) -> Forecast:
    """Forecast the defaults and losses of the obligors that are at risk after the panel's last period.

    Args:
        model: a fit, or a model with parameters. The latter gives no intervals or influence.
        panel: the history up to now. The forecast starts from its newest covariates.
        exposures: a frame or file with the columns `obligor`, `exposure`, `lgd` (the share lost in a default) and,
            if you like, `group`. By default every obligor loses 1.
        horizon: in years, and a whole number of periods; by default one period.
        exits: a model of other exits, from `Intensity(..., event="exit")`, or their yearly rate.
        dynamics: how covariates move, from `fit_dynamics`. Those without dynamics stay at their last values.
        scenario: a frame or file with a period column, perhaps an obligor column, and covariates' values.
        paths: how many to simulate, where there are dynamics, or shocks or a state over several periods. By default
            512, and more for a figure that misses the `precision`, up to 8,192.
        seed: for the paths. It is required if anything is simulated.
        unit: the spacing of the lattice of losses; by default as fine as each figure needs.
        points: the most that a lattice may have.
        precision: the simulation error to reach, as a share of the figure. Probabilities, tranches and correlations
            may have five times as much.
        parameter_uncertainty: let each path draw its own coefficients and dynamics, so that the distribution
            averages over what is not known of them.

    Returns:
        The forecast. Its figures, distributions and gradients are computed when you ask for them.

    Examples:
        >>> panel = jc.Panel.from_frame(pd.DataFrame({"obligor": ["a", "b"], "period": 2001, "event": 0}))
        >>> model = jc.Intensity().with_params({"intercept": np.log(-np.log(0.9))})  # a yearly PD of 10%
        >>> loans = pd.DataFrame({"obligor": ["a", "b"], "exposure": [100, 200], "lgd": 0.5})
        >>> figures = jc.risk.forecast(model, panel, loans).figures()
        >>> figures["value"].round(2).to_dict()  # the worst 1% is that both default
        {'expected defaults': 0.2, 'expected loss': 15.0, '99% value at risk': 100.0,
         '99% expected shortfall': 150.0}
    """
    fits = tuple(part if isinstance(part, Fit) else None for part in (model, exits))
    defaults = _model_of(model, panel, "default")
    leaving = _exit_model(exits, panel)
    periods = horizon_periods(horizon, panel)
    _require_horizon(periods * panel.period_length)
    _require_lattice(unit, points)
    if periods > 1:
        defaults._require("long horizons", "This model cannot forecast over several periods")
    models = [defaults] if leaving is None else [defaults, leaving]
    read = [name for part in models for name in covariates_read(part)] + _moving(dynamics, panel)
    book, ahead, left_out = book_in_panel(exposures, panel, list(dict.fromkeys(read)))
    require_within(
        "simulations", periods * len(ahead), "Each period of each obligor counts as one simulation."
    )
    inputs = {
        name: values
        for part in models
        for name, values in zip(part._input_names, part._inputs(ahead).T, strict=True)
    }
    state = inputs | {name: ahead.view.numbers(name) for name in _moving(dynamics, panel)}
    columns = list(state)
    today = np.stack(list(state.values()))
    pinned = None if scenario is None else pinned_by(scenario, columns, ahead, periods)
    motion = Motion.of(columns, today, periods, dynamics, pinned)
    origin = Origin.of(defaults, fits[0], panel, ahead)

    moves = defaults._state_levers(origin.state)
    parameters = _parameter_table(models, fits)
    no_change = np.zeros(len(state))
    levers = Levers(
        parameters["value"].to_numpy(), no_change, no_change, np.zeros(len(moves)), np.zeros(motion.n_errors)
    )
    if moves:
        parameters = pd.concat([parameters, pd.DataFrame(moves, ["value", "step"]).T])
    dynamics_errors = errors_of(dynamics, columns)
    if parameter_uncertainty not in (True, False):
        raise InputError(f"parameter_uncertainty must be True or False, not {parameter_uncertainty!r}.")
    errors = None
    if parameter_uncertainty:
        errors = Errors.of(fits, len(levers.coefficients), origin, dynamics_errors).together

    projection, obligors, is_random = projection_of(
        defaults, leaving, origin, motion, errors, ahead, state, pinned
    )
    schedule, wanted = simulation_of(paths, precision, seed, len(ahead), points, is_random)
    kind = Paths if periods > 1 or is_random else OnePeriod
    engine = kind(projection, obligors, book.losses, levers, schedule, seed or 0)
    length = panel.period_length
    steps = np.arange(periods)
    labels = {
        "period": panel.view.timeline.labels(ahead.view.period[0] + steps),
        "years": (steps + 1) * length,
    }
    return Forecast(
        periods * panel.period_length,
        left_out,
        _evaluated(Valuation(Sample(engine, book, levers, levers), unit, points, wanted)),
        pd.DataFrame(labels),
        parameters,
        _covariate_table(models, inputs, panel),
        fits,
        panel,
        dynamics_errors,
    )


@in_float64
def factor_forecast(
    model: FactorIntensity | Mapping[str, FactorIntensity],
    exposures: Exposures,
    probabilities: Mapping[str, float] | pd.Series | None = None,
    *,
    horizon: float = 1.0,
    unit: float | None = None,
    points: int = 2048,
) -> Forecast:
    """Forecast under the factor model, or under a mixture of one such model for each regime.

    Args:
        model: a `FactorIntensity`, or one for each regime by name. Its arrays follow the obligors of `exposures`,
            in the order in which they first appear.
        exposures: a frame or file with the columns `obligor`, `exposure`, `lgd` and, if you like, `group`.
        probabilities: those of the regimes, by name, such as a row of a regime fit's `forecast()`.
        horizon: in years.
        unit: the spacing of the lattice of losses; by default as fine as each figure needs.
        points: the most that a lattice may have.

    Returns:
        The forecast, in which nothing is simulated. It has sensitivities, but no intervals or influence.

    Examples:
        >>> bonds = pd.DataFrame({"obligor": range(10), "exposure": 100.0, "lgd": 0.6})
        >>> model = jc.portfolio.FactorIntensity(mean=-np.log(0.95), volatility=0.0, loading=0.0)  # a PD of 5%
        >>> print(f"{jc.risk.factor_forecast(model, bonds).counts['probability'][0]:.4f}")  # 0.95¹⁰
        0.5987
    """
    _require_horizon(horizon)
    _require_lattice(unit, points)
    book, _ = book_of(obligor_table("exposures", exposures))
    regimes = dict(model) if isinstance(model, Mapping) else {"": model}
    weights = _regime_weights(list(regimes), probabilities)
    values = np.array([_factor_parameters(regime, len(book.obligors)) for regime in regimes.values()])
    engine = Factors(
        values, weights, np.float64(horizon), _enough_nodes(values * [[horizon], [horizon], [1]])
    )
    names = [f"{regime}.{name}".removeprefix(".") for regime in regimes for name in _FACTOR_PARAMETERS]
    means = values.mean(-1).ravel()
    levers = Levers(np.zeros(0), np.zeros(len(names)), np.zeros(len(names)))
    columns = pd.DataFrame(
        {"value": means, "step": STEP_SHARE * np.abs(means), "place": range(len(names))}, names
    )
    valuation = _evaluated(Valuation(Sample(engine, book, levers, levers), unit, points))
    return Forecast(
        horizon, book.obligors[:0], valuation, pd.DataFrame({"years": [horizon]}), columns[:0], columns
    )


def _evaluated(valuation: Valuation) -> Valuation:
    """Bad values are refused now, not when the first figure is asked for."""
    valuation.sample.cases(0)
    return valuation


def _model_of(model: Any, panel: Panel, event: str) -> DefaultModel:
    if isinstance(model, Fit):
        model._require_estimates()
        model = model.model
    require_model_and_panel(model, panel)
    if model.event != event:
        role = "exits" if event == "exit" else "model"
        raise InputError(f'{role} must have event="{event}", but this is a model of {model.event}s.')
    return model._replace(coefficients=np.asarray(model._coefficients))


def _exit_model(exits: Any, panel: Panel) -> DefaultModel | None:
    if not isinstance(exits, numbers.Real):
        model = None if exits is None else _model_of(exits, panel, "exit")
        if model is not None and not model.has_independent_rows:
            raise InputError("exits must be a model in which obligors leave independently of each other.")
        return model
    if isinstance(exits, bool) or not 0 <= (rate := float(exits)) < np.inf:
        raise InputError(f"exits must be a model, or a yearly rate of 0 or more, not {exits!r}.")
    return Intensity(event="exit").with_params({"intercept": np.log(rate)}) if rate else None


def _require_horizon(years: float) -> None:
    if not 0 < years <= _LONGEST_HORIZON:
        raise InputError(f"A horizon is in years, above 0 and at most {_LONGEST_HORIZON}: not {years:g}.")


def _require_lattice(unit: float | None, points: int) -> None:
    require_count("points", points, 2)
    require_within("lattice", points)
    if unit is not None and not 0 < unit < np.inf:
        raise InputError(f"unit must be an amount above 0, not {unit!r}.")


def _moving(dynamics: Dynamics | None, panel: Panel) -> list[str]:
    if dynamics is None:
        return []
    if not isinstance(dynamics, Dynamics):
        raise InputError(f"dynamics must come from fit_dynamics(panel, covariates), not be {dynamics!r}.")
    if dynamics.frequency != panel.frequency:
        raise InputError(
            f"The dynamics were fitted on {dynamics.frequency}s, but the panel has {panel.frequency}s."
        )
    return dynamics.covariates


def _parameter_table(models: list[DefaultModel], fits: tuple[Fit | None, ...]) -> pd.DataFrame:
    tables = []
    for prefix, model, fit in zip(("", "exit."), models, fits, strict=False):
        has_errors = fit is not None and "standard errors" not in model.refusals
        step = fit.std_errors if fit and has_errors else STEP_SHARE * model.params.abs()
        tables.append(pd.DataFrame({"value": model.params, "step": step}).add_prefix(prefix, axis=0))
    return pd.concat(tables)


def _covariate_table(models: list[DefaultModel], inputs: dict[str, np.ndarray], panel: Panel) -> pd.DataFrame:
    """Each covariate's mean over the portfolio today, and its standard deviation over the panel."""
    spread: dict[str, float] = {}
    for model in models:
        for term in model._terms:
            if term.categories is None:
                spread[term.covariate] = float(panel.view.numbers(term.covariate).std())
    rows = {
        name: (values.mean(), spread.get(name, values.std()), place)
        for place, (name, values) in enumerate(inputs.items())
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["value", "step", "place"]).iloc[1:]


def _regime_weights(names: list[str], probabilities: Any) -> np.ndarray:
    if not names:
        raise InputError("Give a factor model for at least one regime.")
    if probabilities is None and len(names) == 1:
        return np.ones(1)
    if probabilities is None or any(name not in probabilities for name in names):
        raise InputError(f"probabilities needs a value for each of the regimes {listing(names)}.")
    return checked_weights([probabilities[name] for name in names], len(names), "probabilities")


def _factor_parameters(model: object, obligors: int) -> np.ndarray:
    if not isinstance(model, FactorIntensity):
        raise InputError(f"Expected a jaxcredit.portfolio.FactorIntensity, not a {type(model).__name__}.")
    parts = [np.asarray(getattr(model, name), float) for name in _FACTOR_PARAMETERS]
    for name, part in zip(_FACTOR_PARAMETERS, parts, strict=True):
        if part.shape not in ((), (obligors,)):
            raise InputError(
                f"{name} must be one number or one for each of the {obligors:,} obligors, not {part.shape}."
            )
    return np.array(FactorIntensity(*(np.broadcast_to(part, obligors) for part in parts))._checked())


def _enough_nodes(values: np.ndarray) -> int:
    """So many that one step of the factor moves the mean count by less than its standard deviation."""
    mean, volatility, loading = values.swapaxes(0, 1)
    steepness = np.abs(volatility * loading).sum(-1) / np.sqrt(np.maximum(mean.sum(-1), 1.0))
    return 1 + 64 * int(np.clip(np.ceil(steepness.max() / 4), 1, 16))
