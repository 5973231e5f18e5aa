"""The arithmetic of one step of the row kernel, in NumPy or JAX."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcredit.intensity._engine._members import CellSums, upper_triangle


class RowTerm(Protocol):
    """A function f of a row's predictor. It is hashable, and takes the arrays of both NumPy and JAX."""

    @property
    def is_own_derivative(self) -> bool:
        """Whether f, f′ and f″ are the same, so that one matrix product gives all the sums."""
        ...

    def __call__(
        self,
        predictor: Float[Any, "lanes block size"],
        row_extras: Float[Any, "lanes extras size"],
        member_extras: Float[Any, "lanes block extras"],
        /,
    ) -> tuple[Any, Any, Any]:
        """f, f′ and f″."""
        ...


@dataclass(frozen=True)
class TileSums:
    """Sums a term over the rows of a tile, for a block of members, in several lanes.

    Attributes:
        local: the number of local coordinates: 1 and the varying columns.
        rough: whether to work in float32.
        squares_weights: whether a row counts with the square of its weight.
    """

    term: RowTerm
    local: int
    has_offset: bool
    with_hessian: bool = False
    rough: bool = False
    squares_weights: bool = False

    @property
    def _pairs(self) -> int:
        return self.with_hessian * self.local * (self.local + 1) // 2

    @property
    def width(self) -> int:
        """How many sums each member gets."""
        if self.term.is_own_derivative:
            return max(self._pairs, self.local)
        return 1 + self.local + self._pairs

    def elements(self, block: int, size: int) -> int:
        """About how many float64 numbers a visit holds."""
        products = min(self.width, block * self.local)
        return (size * (2 * block + self.local + products) + block * self.width) // (1 + self.rough)

    def split(self, sums: Float[Any, "members span groups width"]) -> CellSums:
        if self.term.is_own_derivative:
            return CellSums(sums[..., 0], sums[..., : self.local], sums[..., : self._pairs])
        return CellSums(sums[..., 0], sums[..., 1 : 1 + self.local], sums[..., 1 + self.local :])

    def terms(
        self,
        rows: Float[Any, "lanes entries size"],
        coefficients: Float[Any, "lanes block local"],
        member_extras: Float[Any, "lanes block extras"],
    ) -> tuple[Any, Any, Any]:
        """f, f′ and f″ for every member and row of each lane."""
        if isinstance(rows, np.ndarray) or self.local > 8:
            predictor = coefficients[:, :, 1:] @ rows[:, 1 : self.local]
            predictor += coefficients[:, :, :1]
        else:
            # XLA fuses a short sum with the term, and never stores the predictors.
            predictor = jnp.broadcast_to(coefficients[:, :, :1], (*coefficients.shape[:2], rows.shape[2]))
            for entry in range(1, self.local):
                predictor += coefficients[:, :, entry, None] * rows[:, None, entry]
        if self.has_offset:
            predictor += rows[:, None, self.local]
        return self.term(predictor, rows[:, self.local + self.has_offset :], member_extras)

    def __call__(
        self,
        rows: Float[Any, "lanes entries size"],
        coefficients: Float[Any, "lanes block local"],
        member_extras: Float[Any, "lanes block extras"],
    ) -> Float[Any, "lanes block width"]:
        xp = rows.__array_namespace__()
        if self.rough:
            rows, coefficients = rows.astype(np.float32), coefficients.astype(np.float32)
        value, first, second = self.terms(rows, coefficients, member_extras)
        weight = rows[:, :1] ** 2 if self.squares_weights else rows[:, :1]
        local = xp.concatenate([xp.ones_like(weight), rows[:, 1 : self.local]], axis=1)
        weighted = local * weight
        if self.term.is_own_derivative:
            return _second_sums(second, weighted, local) if self.with_hessian else first @ weighted.mT
        sums = [value @ weight.mT, first @ weighted.mT]
        if self.with_hessian:
            sums.append(_second_sums(second, weighted, local))
        return xp.concatenate(sums, axis=2)


def _second_sums(
    second: Float[Any, "lanes block size"],
    weighted: Float[Any, "lanes local size"],
    local: Float[Any, "lanes local size"],
) -> Float[Any, "lanes block pairs"]:
    lanes, block, _ = second.shape
    count = local.shape[1]
    if block < count / 2:
        # For a few members, the products of all pairs of columns cost more than they save.
        scaled = (second[:, :, None] * weighted[:, None]).reshape(lanes, block * count, -1)
        return (scaled @ local.mT).reshape(lanes, block, count, count)[:, :, *upper_triangle(count)]
    if not isinstance(local, np.ndarray):
        left, right = upper_triangle(count)
        return second @ (weighted[:, left] * local[:, right]).mT
    # NumPy multiplies slices faster than it gathers rows, while XLA takes long to compile them.
    pairs = [weighted[:, entry, None] * local[:, entry:] for entry in range(count)]
    return second @ np.concatenate(pairs, axis=1).mT
