"""Shocks that strike many obligors at once."""

import equinox as eqx
from jaxtyping import Array, Float, Int


class ShockLayer(eqx.Module):
    """One kind of shock, of which a period has at most one (Duan 2010, eq. 22).

    A common layer has one shock for all obligors. A group layer has one for each group, and they are
    independent.

    Attributes:
        probability: That the shock arrives within the period: one figure, or one for each group.
        impact: Each obligor's probability of default from the shock, given that it arrives.
        group: In a group layer, each obligor's position in `probability`. The batch axes may be left out.
    """

    probability: Float[Array, "*batch"] | Float[Array, "*batch groups"]
    impact: Float[Array, "*batch obligors"]
    group: Int[Array, "*#batch obligors"] | None = None
