"""The hierarchical likelihood on the tiled row kernel. Survivors enter through one sweep for each layer."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcredit._core._batches import batches_of, join_batches
from jaxcredit._core._devices import divided
from jaxcredit._core._precision import is_traced
from jaxcredit.intensity._engine._calls import send
from jaxcredit.intensity._engine._descent import constrained
from jaxcredit.intensity._engine._kernel import Sweep
from jaxcredit.intensity._engine._links import IntensityTerm, Link
from jaxcredit.intensity._engine._members import CellSums, Predictor
from jaxcredit.intensity._models.hierarchical._derivatives import (
    Derivatives,
    Mixing,
    Survivors,
    WindowRows,
    mixture_derivatives,
)
from jaxcredit.intensity._models.hierarchical._mixture import INDIVIDUAL, hazard_block
from jaxcredit.optim._solve import Quadratic


def layer_link(link: Link, layer: str) -> Link:
    """A shock's impact is a logit, so its hazard is a softplus whatever the model's link."""
    return link if layer == INDIVIDUAL else "softplus"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ShockObjective:
    """Some members' negative penalised log-likelihoods.

    Attributes:
        rows: those of all windows, on the host if the mixture is to run in NumPy.
        window: each member's place among them.
        taken_back: 1 if the sweeps hold the defaults too, because they serve many sets of defaults.
        each_call: how many members the compiled mixture takes at a time.
    """

    sweeps: dict[str, Sweep]
    predictors: dict[str, Predictor]
    rows: WindowRows
    window: Int[Any, " members"]
    free: Bool[Any, "members params"]
    ridge: Float[Any, " params"]
    period_length: Float[Any, ""]
    taken_back: Float[Any, ""]
    mixing: Mixing = field(metadata={"static": True})
    each_call: int = field(metadata={"static": True})

    def __call__(
        self, params: Float[Any, "members params"], running: Bool[Array, " members"] | None = None
    ) -> Quadratic:
        """A compiled search says which members are `running`, since it cannot leave the others out."""
        sums = self._sums(params, running, with_hessian=True)
        found = self._derivatives(params, sums)
        hessian = -found.hessian
        size = params.shape[1]
        for layer, own in sums.items():
            place = np.eye(size)[None, self.mixing.slices[hazard_block(layer)]]
            hessian += place.mT @ own.hessian(self.predictors[layer], found.struck[layer]) @ place
        loss = Quadratic(-found.value, -found.scores.sum(1), hessian)
        return constrained(loss, params, self.ridge[None], self.free)

    def period_scores(
        self, params: Float[np.ndarray, "members params"]
    ) -> Float[np.ndarray, "members span params"]:
        return self._derivatives(params, self._sums(params, None, with_hessian=False)).scores

    def _sums(self, params: Any, running: Array | None, *, with_hessian: bool) -> dict[str, CellSums]:
        started = {
            layer: sweep.only(running).start(
                IntensityTerm(layer_link(self.mixing.link, layer)),
                self.predictors[layer].local(params[:, self.mixing.slices[hazard_block(layer)]]),
                with_hessian=with_hessian,
            )
            for layer, sweep in self.sweeps.items()
        }
        return {layer: result() for layer, result in started.items()}

    def _derivatives(self, params: Any, sums: dict[str, CellSums]) -> Derivatives:
        survivors = {
            layer: Survivors(own.value, own.cell_gradients(self.predictors[layer]))
            for layer, own in sums.items()
        }
        members = params, survivors, self.window
        shared = self.period_length, self.taken_back
        if is_traced(params):
            return _mixture(self.mixing, members, self.rows, *shared)
        if isinstance(self.rows.cell, np.ndarray):
            with np.errstate(all="ignore"):
                return mixture_derivatives(
                    self.mixing, (params, survivors, _take(self.rows, self.window)), *shared
                )
        calls = [
            (_take(members, chosen), self.rows, *shared) for chosen in batches_of(len(params), self.each_call)
        ]
        return join_batches(list(send(_mixture, (self.mixing,), calls)), len(params))


def _take(tree: PyTree, chosen: Int[Any, " chosen"]) -> Any:
    return jax.tree.map(lambda leaf: leaf[chosen], tree)


def _mixture(mixing: Mixing, members: PyTree, rows: WindowRows, *shared: Array) -> Derivatives:
    params, survivors, window = members
    own = params, survivors, _take(rows, window)
    return divided(functools.partial(mixture_derivatives, mixing), own, *shared, axis=0)
