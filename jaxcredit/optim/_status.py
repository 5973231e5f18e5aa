"""How a solve ended. One type serves every model."""

from enum import StrEnum
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Int, Shaped


class Status(StrEnum):
    """How a solve ended. It compares equal to its lower-case name.

    Attributes:
        usable: whether the solve gave estimates to work with.
        message: the cause, and what to do about it.

    Examples:
        >>> jc.Status.NO_EVENTS == "no_events", jc.Status.NO_EVENTS.usable
        (True, False)
    """

    usable: bool
    message: str

    def __new__(cls, value: str, usable: bool, message: str) -> Self:
        member = str.__new__(cls, value)
        member._value_ = value
        member.usable = usable
        member.message = message
        return member

    CONVERGED = "converged", True, "The estimate converged."
    NOT_IDENTIFIED = (
        "not_identified",
        True,
        "No unique finite estimate exists for a column that is constant, or collinear with the columns "
        "before it. Remove that column, or use data in which it varies on its own.",
    )
    NO_EVENTS = (
        "no_events",
        False,
        "No finite estimate exists, because the data hold no defaults (or no exits, for a model of "
        "exits). Check the event column, or use a longer window.",
    )
    NO_FINITE_ESTIMATE = (
        "no_finite_estimate",
        False,
        "No finite estimate exists: the likelihood keeps rising as a coefficient grows, as it does for a "
        "category with no defaults. Merge that category with a neighbour, or add a ridge penalty such as "
        "ridge=1.",
    )
    MAX_STEPS = (
        "max_steps",
        False,
        "The optimiser ran out of steps before it converged. Raise max_steps, or simplify the model.",
    )
    NOT_FINITE = (
        "not_finite",
        False,
        "The likelihood or its derivatives were not finite. Look for extreme values in the data, or give "
        "the optimiser a smaller learning rate.",
    )
    NOT_AN_OPTIMUM = (
        "not_an_optimum",
        False,
        "The search ended at a saddle or on a flat ridge, where the data do not pin the parameters down. "
        "Simplify the model, or use more data.",
    )

    NO_SHOCK = (
        "no_shock",
        True,
        "The data show no shock in a layer, so that layer is switched off and the other estimates stand "
        "without it. Remove the layer, or use a longer history.",
    )
    UNBOUNDED_SHOCK = (
        "unbounded_shock",
        True,
        "The data show too few shocks to bound those coefficients: the likelihood is flat along them. They "
        "are held where it stopped rising, and the other estimates stand. Use fewer covariates in the shock, "
        "or add a ridge penalty such as ridge=1.",
    )
    CONSTANT_SHOCK = (
        "constant_shock",
        True,
        "The data are best explained by a shock in every period, which is a second source of independent "
        "defaults and not clustering. The other estimates stand. Remove the layer, or add covariates.",
    )

    INVALID_INPUT = (
        "invalid_input",
        False,
        "An input is impossible: it is not a number, or is negative where it cannot be, such as a market "
        "value, a debt or a volatility. Correct it.",
    )
    FLAT_PRICES = (
        "flat_prices",
        False,
        "The share price does not move, so it says nothing about the assets. Check for a suspended listing "
        "or a price that was carried forward.",
    )
    FEW_PRICES = (
        "few_prices",
        False,
        "Too few days have both a price and a balance sheet. Use a longer window, or lower min_days.",
    )
    NOT_SOLVED = (
        "not_solved",
        False,
        "The equations could not be solved to eight digits. Check that equity and debt are in the same unit "
        "of money, and that rates and volatilities are fractions.",
    )
    FILTERED = (
        "filtered",
        False,
        "The asset volatility is outside 0.1% to 500%, or the debt is above 95% of the assets. Switch the "
        "filters off to keep such firms.",
    )
    AT_BOUND = (
        "at_bound",
        True,
        "The best fit has a parameter at an end of its range, where it has no standard error. The estimates "
        "stand.",
    )
    NO_MEAN_REVERSION = (
        "no_mean_reversion",
        True,
        "The PDs do not revert gradually to a positive mean, so each is read as a constant intensity. A "
        "longer history may show the reversion.",
    )
    NEGATIVE_INTENSITY = (
        "negative_intensity",
        True,
        "Some PDs are lower than the fitted process allows at zero intensity, so each PD is read as a "
        "constant intensity instead. The series is short, or varies more than a square-root process can.",
    )
    SHORT_HISTORY = (
        "short_history",
        True,
        "Too few consecutive PDs are known to fit a process, so each is read as a constant intensity. Use a "
        "longer history, or lower min_changes.",
    )
    COLLAPSED_REGIME = (
        "collapsed_regime",
        False,
        "From every start, a regime shrank onto a few periods or onto a run of equal values, where its "
        "variance is zero. Use fewer regimes, or blank out a stray value. If the series is a default rate "
        "with many zeros, fit the default counts instead.",
    )
    ONE_REGIME = (
        "one_regime",
        False,
        "The data show a single regime: more regimes fit them no better. Use a longer history.",
    )
    SHORT_SERIES = (
        "short_series",
        False,
        "Too few periods are observed for the number of parameters. Use a longer history, or fewer regimes.",
    )
    NO_VARIATION = (
        "no_variation",
        False,
        "The series is constant, or follows exactly from its previous value, so it has no shocks to model.",
    )
    ONLY_MEANS_SWITCH = (
        "only_means_switch",
        True,
        "A regime holds too few periods, or a run of equal values, so a variance of its own would collapse. The "
        "regimes therefore share beta and v, and differ only in theta. Check for a stray value. If the series "
        "is a default rate with many zeros, fit the default counts instead.",
    )
    STALE_PRICES = (
        "stale_prices",
        True,
        "The share price stood still for a week or more, as it does when it is suspended or carried forward. "
        "Those days are left out and the estimates stand, but a distance is as old as its date. Check the price.",
    )
    STILL_IMPROVING = (
        "still_improving",
        True,
        "Training ran all its steps before the held-out rows stopped gaining. The estimates stand, and a higher "
        "max_steps may improve them.",
    )
    NO_FRAILTY = (
        "no_frailty",
        True,
        "The covariates leave a hidden factor nothing to explain, so its sd is 0 and the other estimates are the "
        "standard model's.",
    )
    WEAK_FRAILTY = (
        "weak_frailty",
        True,
        "The hidden factor adds less than 1 to the log-likelihood for each of its parameters, as it often does by "
        "chance. The estimates stand, but the data do not show that there is such a factor.",
    )
    UNCLEAR_PERSISTENCE = (
        "unclear_persistence",
        True,
        "There are too few periods to tell how long the hidden factor persists. The estimates stand, and with fewer "
        "than 6 periods persistence is held at 0. Use a longer history, or hold it at a value with persistence=.",
    )

    @property
    def code(self) -> int:
        """The integer that stands for this status inside kernels. Stored results use the name."""
        return list(Status).index(self)


def statuses(codes: Int[ArrayLike, "*batch"]) -> Shaped[np.ndarray, "*batch"]:
    """Turn a kernel's codes into an object array of `Status`."""
    return np.array(list(Status), dtype=object)[np.asarray(codes)]


def usable(codes: Int[ArrayLike, "*batch"]) -> Shaped[np.ndarray, "*batch"]:
    return np.array([status.usable for status in Status])[np.asarray(codes)]
