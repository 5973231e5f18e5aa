"""Times the median pairwise correlation of 5,000 simulated firms over 42 months against pandas.

Both sides start from the same wide table of PDs. Ours runs first, so that its peak memory is its own.
"""

import functools

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory, require_agreement, timed

FIRMS, MONTHS = sized(5_000, 50), 42
METHODS = {"pearson": "pearson", "rank": "spearman"}


def with_jaxcredit(pds: pd.DataFrame, method: str) -> float:
    table = jc.comovement.correlations(jc.comovement.from_pds(pds), shocks="change", methods=method)
    return table[method].item()


def with_pandas(pds: pd.DataFrame, method: str) -> float:
    matrix = (-np.log1p(-pds)).diff().iloc[1:].corr(METHODS[method]).to_numpy()
    return float(np.median(matrix[np.tri(len(matrix), k=-1, dtype=bool)], overwrite_input=True))


def main() -> None:
    frame = jc.comovement.simulate_pds(firms=FIRMS, periods=MONTHS, seed=0)
    pds = frame.pivot(index="period", columns="obligor", values="pd")
    ours = {method: cold_and_warm(functools.partial(with_jaxcredit, pds, method)) for method in METHODS}
    memory, rows = peak_memory(), {}
    for method, (cold, warm, median) in ours.items():
        seconds, theirs = min(timed(functools.partial(with_pandas, pds, method)) for _ in range(2))
        require_agreement(method, abs(median - theirs), 1e-12)
        rows[method] = {"cold s": cold, "warm s": warm, "pandas s": seconds, "pandas / warm": seconds / warm}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))
    print(f"Peak memory of the process: {memory:.2f} GB, and {peak_memory():.2f} GB after pandas")


if __name__ == "__main__":
    main()
