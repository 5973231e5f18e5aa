"""Times `jc.merton.solve` on a million simulated firms against a loop of `scipy.optimize.fsolve`, and `fit_rolling`.

The peer solves a sample of the same firms, from the usual start, with the fast scalar functions of `math`.
"""

import functools
import math
import warnings

import jax
import numpy as np
from scipy import optimize

import jaxcredit as jc
from experiments.size import sized
from experiments.timing import cold_and_warm, require_agreement

FIRMS, SAMPLE = sized(1_000_000, 100), sized(10_000, 10)


def with_fsolve(equity: float, equity_vol: float, debt: float, rate: float) -> np.ndarray:
    strike = debt * math.exp(-rate) / equity

    def residuals(point: np.ndarray) -> tuple[float, float]:
        assets, vol = map(abs, point.tolist())
        d1 = math.log(assets / strike) / vol + vol / 2
        stake = assets * math.erfc(-d1 / math.sqrt(2)) / 2
        return stake - strike * math.erfc((vol - d1) / math.sqrt(2)) / 2 - 1, stake * vol / equity_vol - 1

    return np.abs(optimize.fsolve(residuals, (1 + strike, equity_vol / (1 + strike)))) * (equity, 1)


def inversions() -> None:
    random = np.random.default_rng(0)
    equity = random.lognormal(6, 2, FIRMS)
    debt = equity * random.lognormal(-0.7, 1.3, FIRMS)
    firms = equity, random.lognormal(np.log(0.45), 0.5, FIRMS), debt, random.uniform(0, 0.08, FIRMS)
    cold, warm, found = cold_and_warm(lambda: jax.block_until_ready(jc.merton.solve(*firms)))
    sample = np.stack(firms, 1)[:SAMPLE].tolist()
    _, seconds, theirs = cold_and_warm(lambda: [with_fsolve(*firm) for firm in sample], repeats=3)
    ours = np.stack([found.assets, found.asset_vol], 1)[:SAMPLE]
    require_agreement("fsolve", np.abs(ours / theirs - 1).max(), 1e-6)
    each = seconds / SAMPLE
    print(
        f"{FIRMS:,} inversions: {cold:.2f} s cold, {warm:.3f} s warm; {int(found.converged.sum()):,} solved"
    )
    print(f"fsolve: {1e6 * each:.1f} µs a firm, {each * FIRMS / warm:.0f} times the warm call")


def rolling() -> None:
    frame = jc.merton.simulate_prices(
        sized(25, 1), sized(2_610, 300), asset_vol=0.25, other_share=0.3, seed=0
    )
    prices = jc.merton.Prices.from_frame(frame, other_liabilities="other_liabilities")
    for method, share in {"inversion": 0.3, "kmv": 0.3, "duan": None}.items():
        with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
            call = functools.partial(jc.merton.fit_rolling, prices, method, other_share=share)
            cold, warm, fit = cold_and_warm(call, repeats=1)
        done = f"{fit.converged.sum():,} of {len(fit.status):,} one-year windows"
        print(f"fit_rolling, {method}: {done} in {cold:.2f} s cold, {warm:.2f} s warm")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    inversions()
    rolling()


if __name__ == "__main__":
    main()
