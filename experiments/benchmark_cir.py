"""Times `jc.cir.fit` on 1,990 simulated firms of 166 months, the size of Das, Duffie and Kapadia's panel.

Our time includes reading the long frame. The peer is the paper's iteration in NumPy, a firm at a time, on
arrays that are ready for it.
"""

import warnings

import numpy as np

import jaxcredit as jc
from experiments.cir_peer import appendix_b
from experiments.size import sized
from experiments.timing import cold_and_warm, require_agreement, timed

FIRMS, MONTHS = sized(1_990, 20), 166


def main() -> None:
    random = np.random.default_rng(0)
    kappa, theta = random.uniform(0.2, 1, FIRMS), random.lognormal(np.log(0.015), 0.8, FIRMS)
    process = jc.cir.CIR(kappa, theta, random.uniform(0.2, 0.6, FIRMS) * np.sqrt(2 * kappa * theta))
    frame = jc.cir.simulate_pds(process, FIRMS, MONTHS, seed=0)
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        cold, warm, fit = cold_and_warm(lambda: jc.cir.fit(frame, obligor="obligor", value="pd"))
    series = frame["pd"].to_numpy().reshape(FIRMS, MONTHS)
    with np.errstate(all="ignore"):
        seconds, theirs = timed(lambda: [appendix_b(pds, 1 / 12) for pds in series])
    both = [firm for firm in np.flatnonzero(fit.converged) if theirs[firm] is not None]
    ours = fit.intensities.to_numpy().T
    require_agreement("intensities", max(np.abs(ours[firm] - theirs[firm][1]).max() for firm in both), 1e-8)
    print(
        f"{FIRMS:,} firms of {MONTHS} months: {cold:.2f} s cold, {warm:.3f} s warm; {fit.converged.sum():,} fitted"
    )
    print(
        f"NumPy loop: {seconds:.2f} s, {seconds / warm:.0f} times the warm call; {len(both):,} fitted and equal"
    )


if __name__ == "__main__":
    main()
