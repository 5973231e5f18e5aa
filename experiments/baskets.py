"""Exhibits 13 and 14 of Das, Freed, Geng and Kapadia (2006), recomputed from the printed parameters."""

import jax
import numpy as np
import pandas as pd

from jaxcredit.portfolio import CountDistribution, FactorIntensity

# Regime, rating class, then θ and v* in percent, and ρ.
PARAMETERS = {
    ("high", "high"): (0.25, 0.1225, 0.38),
    ("high", "medium"): (1.48, 0.1701, 0.25),
    ("high", "low"): (4.81, 0.2191, 0.17),
    ("low", "high"): (0.11, 0.0707, 0.01),
    ("low", "medium"): (0.41, 0.2500, 0.02),
    ("low", "low"): (2.38, 0.4243, 0.02),
}
# The probabilities of 0 to 4 defaults among ten bonds, and of 5 or more.
EXHIBIT_13 = np.array(
    [
        [0.975327, 0.024387, 0.000284, 0.000002, 0.000000, 0.000000],
        [0.862451, 0.128565, 0.008632, 0.000344, 0.000008, 0.000001],
        [0.618184, 0.304590, 0.067539, 0.008875, 0.000765, 0.000047],
        [0.989063, 0.010883, 0.000054, 0.000000, 0.000000, 0.000000],
        [0.959859, 0.039405, 0.000728, 0.000008, 0.000000, 0.000000],
        [0.788274, 0.189786, 0.020562, 0.001320, 0.000056, 0.000002],
    ]
)


def baskets(bonds: int) -> CountDistribution:
    mean, volatility, loading = np.array(list(PARAMETERS.values())).T[..., None].repeat(bonds, -1)
    return FactorIntensity(mean / 100, volatility / 100, loading).count_distribution()


def exhibit_13() -> np.ndarray:
    counts = baskets(10)
    return np.column_stack([counts.pmf[:, :5], counts.tail(5)])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    index = pd.MultiIndex.from_tuples(list(PARAMETERS), names=["regime", "rating"])
    tables = {"ours": exhibit_13(), "paper": EXHIBIT_13}
    frames = {name: pd.DataFrame(table, index, [0, 1, 2, 3, 4, "5+"]) for name, table in tables.items()}
    print(pd.concat(frames).to_string(float_format="{:.6f}".format))
    print(f"Largest difference: {np.abs(tables['ours'] - EXHIBIT_13).max():.2e}\n")
    large = baskets(100)
    print(
        "100 bonds. For the low rating the paper gives 5% for 11 or more (high regime) and 7 or more (low)."
    )
    tails = {f"{count} or more": large.tail(count) for count in (5, 6, 7, 9, 10, 11)}
    print(pd.DataFrame(tails, index).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
