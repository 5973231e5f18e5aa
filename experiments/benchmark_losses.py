"""Times a loss distribution under all three layers of shocks, and the gradient of its expected shortfall.

The portfolio is simulated: 10,000 obligors in 12 groups, on a lattice of 4,096 points. The peer is the same
recursion in NumPy. The gradient is in every obligor's own PD, two impacts and loss, and is checked against
central differences along a random direction.
"""

import jax
import numpy as np

from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory, require_agreement, timed
from jaxcredit.portfolio import LossDistribution, ShockLayer, loss_distribution

OBLIGORS, GROUPS, POINTS = sized((10_000, 12, 4_096), (40, 2, 128))
UNIT, LEVEL = 0.25, 0.999
RANDOM = np.random.default_rng(0)
CODES, COMMON, ARRIVAL = RANDOM.integers(0, GROUPS, OBLIGORS), 0.1, RANDOM.uniform(0.02, 0.2, GROUPS)


def ours(inputs: np.ndarray) -> LossDistribution:
    pds, common, group, losses = inputs
    layers = ShockLayer(COMMON, common), ShockLayer(ARRIVAL, group, CODES)
    return loss_distribution(pds, losses, *layers, unit=UNIT, points=POINTS)


def with_numpy(inputs: np.ndarray) -> np.ndarray:
    pds, common, group, losses = inputs
    survival = (1 - pds) * np.array([[1 + 0 * pds, 1 - common], [1 - group, (1 - group) * (1 - common)]])
    whole, rest = np.divmod(losses / UNIT, 1)
    pmf = np.eye(1, POINTS).repeat(2, 0)
    for code, arrival in enumerate(ARRIVAL):
        states = np.stack([pmf, pmf])
        for obligor in np.flatnonzero(code == CODES):
            shift, struck = int(whole[obligor]), states * (1 - survival[..., obligor, None])
            states -= struck
            states[..., shift:] += (1 - rest[obligor]) * struck[..., : POINTS - shift]
            states[..., shift + 1 :] += rest[obligor] * struck[..., : POINTS - shift - 1]
        pmf = (1 - arrival) * states[0] + arrival * states[1]
    return (1 - COMMON) * pmf[0] + COMMON * pmf[1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    inputs = np.exp(np.array([[-5.3], [-5.0], [-4.5], [0.0]]) + 0.8 * RANDOM.normal(size=(4, OBLIGORS)))
    shortfall = jax.jit(lambda inputs: ours(inputs).expected_shortfall(LEVEL))
    gradient = jax.jit(jax.grad(shortfall))
    cold_value, value, _ = cold_and_warm(lambda: float(shortfall(inputs)), repeats=11)
    cold_slopes, slopes, slope = cold_and_warm(lambda: np.asarray(gradient(inputs)), repeats=11)
    memory, (theirs, pmf) = peak_memory(), timed(lambda: with_numpy(inputs))

    require_agreement("NumPy", np.abs(ours(inputs).pmf - pmf).max(), 1e-14)
    step = 1e-7 * inputs * RANDOM.random(inputs.shape)
    difference = float(shortfall(inputs + step) - shortfall(inputs - step)) / 2
    require_agreement("central differences", abs((slope * step).sum() / difference - 1), 1e-4)
    print(f"value     cold {cold_value:.2f} s   warm {value:.3f} s   NumPy / warm {theirs / value:.1f}")
    print(f"gradient  cold {cold_slopes:.2f} s   warm {slopes:.3f} s   gradient / value {slopes / value:.2f}")
    print(f"peak memory {memory:.2f} GB")


if __name__ == "__main__":
    main()
