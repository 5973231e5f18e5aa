"""What a model expects of one period."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcredit.portfolio._layers import ShockLayer, marginal


class Prediction(NamedTuple):
    """What a model expects of one period, as weighted cases.

    In each case obligors default independently, or in the shocks of the optional layers.

    Attributes:
        pds: each row's own probability of the event in each case.
        weights: the cases' probabilities, which add up to 1.
        common: a shock to all rows, with the cases on the first axis of its `probability` and `impact`.
        group: a shock to each group, likewise.

    Examples:
        >>> calm_or_crisis = jc.Prediction(pds=np.array([[0.01], [0.11]]), weights=np.array([0.9, 0.1]))
        >>> print(f"{calm_or_crisis.probability[0]:.2%}")
        2.00%
    """

    pds: Float[Any, "cases rows"]
    weights: Float[Any, " cases"] = np.ones(1)
    common: ShockLayer | None = None
    group: ShockLayer | None = None

    @property
    def probability(self) -> Float[Array, " rows"]:
        """Each row's probability of the event, over all cases and shocks."""
        return jnp.asarray(self.weights) @ marginal(self.pds, self.common, self.group)


def in_case(prediction: Prediction, case: Any) -> tuple[Any, ShockLayer | None, ShockLayer | None]:
    """One case, as the kernels of `portfolio` take it."""
    common, group = (
        layer and ShockLayer(layer.probability[case], layer.impact[case], layer.group)  # pyright: ignore[reportIndexIssue]
        for layer in (prediction.common, prediction.group)
    )
    return prediction.pds[case], common, group


def drawn_from(prediction: Prediction, random: np.random.Generator) -> Bool[np.ndarray, " rows"]:
    """Draw a case, then its shocks, and then the events."""
    prediction = jax.device_get(prediction)
    weights = np.asarray(prediction.weights)
    pds, *layers = in_case(prediction, random.choice(len(weights), p=weights / weights.sum()))
    happened = random.random(len(pds)) < pds
    for layer in filter(None, layers):
        arrived = np.asarray(random.random(np.shape(layer.probability)) < layer.probability)
        struck = arrived if layer.group is None else arrived[np.asarray(layer.group)]
        happened |= struck & (random.random(len(pds)) < layer.impact)
    return happened
