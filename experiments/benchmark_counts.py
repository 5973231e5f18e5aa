"""Times `count_distribution` against fast-poibin on 228 periods of 6,000 simulated obligors.

Our time includes choosing where to cut, so that under 1e-12 of the mass remains. With a common shock the
peer is called for both of its states.
"""

import jax
import numpy as np
import pandas as pd
from fast_poibin import PoiBin

from experiments.size import sized
from experiments.timing import cold_and_warm, require_agreement
from jaxcredit.portfolio import CountDistribution, ShockLayer, count_distribution
from jaxcredit.portfolio._counts import enough_counts

SHAPE = sized((228, 6_000), (4, 200))


def ours(pds: np.ndarray, common: ShockLayer | None) -> CountDistribution:
    return jax.block_until_ready(count_distribution(pds, common, max_count=enough_counts(pds, common)))


def peer(pds: np.ndarray, common: ShockLayer | None) -> np.ndarray:
    calm = np.array([PoiBin(period).pmf for period in pds])
    if common is None:
        return calm
    arrival = np.asarray(common.probability)[:, None]
    return (1 - arrival) * calm + arrival * peer(1 - (1 - pds) * (1 - np.asarray(common.impact)), None)


def measure(pds: np.ndarray, common: ShockLayer | None) -> dict[str, float]:
    cold, warm, counts = cold_and_warm(lambda: ours(pds, common))
    _, theirs, pmf = cold_and_warm(lambda: peer(pds, common), repeats=3)
    kept = counts.pmf.shape[-1]
    require_agreement("fast-poibin", np.abs(np.asarray(counts.pmf) - pmf[:, :kept]).max(), 1e-12)
    require_agreement("truncated mass", float(counts.truncated_mass.max()), 1e-12)
    return {
        "max_count": kept - 1,
        "cold s": cold,
        "warm s": warm,
        "peer s": theirs,
        "peer / warm": theirs / warm,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    # About five own defaults a month, moving with a cycle, and twelve more when the shock arrives.
    cycle = random.normal(0, 0.4, (SHAPE[0], 1))
    pds, impact = (np.exp(level + cycle + random.normal(size=SHAPE)) for level in (-7.7, -6.8))
    common = ShockLayer(random.uniform(0.02, 0.3, SHAPE[0]), impact)
    rows = {"standard": measure(pds, None), "common shock": measure(pds, common)}
    print(pd.DataFrame(rows).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
