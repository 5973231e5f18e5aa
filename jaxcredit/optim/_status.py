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
    """

    usable: bool
    message: str

    def __new__(cls, value: str, usable: bool, message: str) -> Self:
        member = str.__new__(cls, value)
        member._value_, member.usable, member.message = value, usable, message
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
    CONSTANT_SHOCK = (
        "constant_shock",
        True,
        "The data are best explained by a shock in every period, which is a second source of independent "
        "defaults and not clustering. The other estimates stand. Remove the layer, or add covariates.",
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
