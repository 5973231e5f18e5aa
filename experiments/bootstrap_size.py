"""How often the bootstrap test rejects on simulated panels that have no shocks.

Every panel is simulated afresh, with histories that end at default, and is tested against its own
bootstrap. A test of the right size gives uniform p-values, so few replications for each are enough.
"""

import argparse

import numpy as np

import jaxcredit as jc
from experiments.size import sized


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=sized(200, 1))
    panels = parser.parse_args().panels
    null = jc.Intensity(["dtd"], "softplus").with_params({"intercept": -0.8, "dtd": -0.5})
    model = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]))
    population = jc.simulate_panel(null.with_params({"intercept": -50}), obligors=200, periods=48, seed=0)
    tests = [
        jc.bootstrap_likelihood_ratio(
            model,
            jc.simulate_events(null, population, seed=seed),
            replications=sized(19, 3),
            seed=panels + seed,
        )
        for seed in range(panels)
    ]
    for level in (0.05, 0.1, 0.2):
        share = np.mean([test.p_value <= level + 1e-12 for test in tests])
        print(f"At {level:.0%}: rejects {share:.1%} ± {np.sqrt(level * (1 - level) / panels):.1%}")
    print(
        f"5% critical value {np.quantile([test.simulated for test in tests], 0.95):.2f}, against χ²(3)'s 7.81"
    )


if __name__ == "__main__":
    main()
