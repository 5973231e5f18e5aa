"""The Markov chain of the regimes. Regimes are the leading axes, so any batch axes come last.

The chain's parameters are the log-odds of staying in regime i against moving to each other regime j.
With two regimes that is the logit of staying, as in eq. 7 of Das, Freed, Geng and Kapadia.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Odds beyond this are certainties. Stopping here keeps every move possible, and so every ratio finite.
_LARGEST_LOG_ODDS = 100.0


def regime_names(regimes: int) -> list[str]:
    named = {2: ["low", "high"], 3: ["low", "middle", "high"]}
    return named.get(regimes) or [f"regime_{number + 1}" for number in range(regimes)]


def other_regimes(regimes: int) -> Int[np.ndarray, "regimes others"]:
    """The regimes that each one can move to, in the order of its log-odds."""
    return np.array([[to for to in range(regimes) if to != source] for source in range(regimes)])


def transition_matrix(
    log_odds: Float[Array, "regimes others *batch"],
) -> Float[Array, "regimes regimes *batch"]:
    odds = jnp.exp(-jnp.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    rows = []
    for source, moves in enumerate(odds):
        weights = [*moves[:source], jnp.ones_like(moves[0]), *moves[source:]]
        rows.append(jnp.stack(weights) / sum(moves, start=jnp.ones_like(moves[0]))[None])
    return jnp.stack(rows)


def log_odds_of(moves: Float[Array, "regimes regimes *batch"]) -> Float[Array, "regimes others *batch"]:
    """The inverse of `transition_matrix`. The rows of `moves` need not sum to 1."""
    own = np.arange(len(moves))[:, None]
    return jnp.log(moves[own, own] / moves[own, other_regimes(len(moves))])


@jax.jit
def long_run_shares(transition: Float[Array, "regimes regimes *batch"]) -> Float[Array, "regimes *batch"]:
    """The stationary distribution, by the elimination of Grassmann, Taksar and Heyman.

    It subtracts nothing, so it keeps its accuracy when a regime is very persistent.
    """
    moves = [list(row) for row in transition]
    for last in range(len(moves) - 1, 0, -1):
        leaving = sum(moves[last][:last])
        for source in range(last):
            moves[source][last] = moves[source][last] / leaving
            for to in range(last):
                moves[source][to] = moves[source][to] + moves[source][last] * moves[last][to]
    shares: list[Any] = [jnp.ones_like(moves[0][0])]
    for to in range(1, len(moves)):
        shares.append(sum(share * moves[source][to] for source, share in enumerate(shares)))
    total = sum(shares)
    return jnp.stack([share / total for share in shares])
