"""What goes into a projection, and what comes out of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.portfolio._layers import ShockLayer


class Levers(NamedTuple):
    """What figures are differentiated in. In every period, a column x becomes x·(1 + stretch) + shift.

    Attributes:
        state: moves the parts of the model's state that it names in `_state_levers`.
        dynamics: moves the parameters of the dynamics, as `Motion` says.
    """

    coefficients: Float[Any, " params"]
    shift: Float[Any, " columns"]
    stretch: Float[Any, " columns"]
    state: Float[Any, " moves"] = np.zeros(0)
    dynamics: Float[Any, " errors"] = np.zeros(0)


class Spread(NamedTuple):
    """A normal distribution of the true parameters less their estimates: mean + normals @ root."""

    mean: Float[Any, " params"]
    root: Float[Any, "rank params"]

    def at(self, normals: Float[Array, " rank"]) -> Float[Array, " params"]:
        return self.mean + normals @ jnp.asarray(self.root)


class Cases(NamedTuple):
    """PDs over the whole horizon, in each simulated path or at each value of a factor.

    Attributes:
        group: without its codes, which all cases share.
        marginal: with all shocks integrated out, also those that `pds` were drawn with. None if none were drawn.
        marginal_log_weights: the weights that go with `marginal`, which leave out those of the drawn shocks.
    """

    pds: Float[Any, "cases obligors"]
    common: ShockLayer | None
    group: ShockLayer | None
    marginal: Float[Any, "cases obligors"] | None
    log_weights: Float[Any, " cases"]
    marginal_log_weights: Float[Any, " cases"]

    @property
    def total(self) -> Float[Any, "cases obligors"]:
        """Each obligor's PD from any cause."""
        return self.pds if self.marginal is None else self.marginal

    def by_obligor(self, change: Any, *others: "Cases") -> "Cases":
        """With `change` applied to each array that has an axis of obligors, and to its like in the `others`."""
        every = (self, *others)

        def layer(name: str) -> ShockLayer | None:
            layers = [getattr(cases, name) for cases in every]
            return layers[0] and ShockLayer(layers[0].probability, change(*(own.impact for own in layers)))

        marginal = None if self.marginal is None else change(*(cases.marginal for cases in every))
        pds = change(*(cases.pds for cases in every))
        return self._replace(pds=pds, common=layer("common"), group=layer("group"), marginal=marginal)
