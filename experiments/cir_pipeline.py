"""How often the clustering tests reject independent defaults, when their intensities come from `jc.cir.fit`.

Each simulated sample has 200 firms of up to 166 months. A firm's PDs end at its default, as a vendor's do.
"""

import warnings

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized
from jaxcredit._core._progress import track

SAMPLES, FIRMS = sized(200, 1), 200


def until_default(pds: pd.DataFrame, multiple: np.ndarray | float, seed: int) -> pd.DataFrame:
    """Draw defaults at `multiple` times the true intensities, and add `event` and `date` to the rows up to them."""
    random = np.random.default_rng([seed, 1])
    month_shares = (
        random.standard_exponential(len(pds)) * 12 / np.maximum(pds["intensity"] * multiple, 1e-300)
    )
    hit = month_shares < 1
    days = pd.to_timedelta(np.floor(month_shares.where(hit, 0) * pds["period"].dt.days_in_month), "D")
    rows = pds.assign(event=hit.astype(int), date=(pds["period"].dt.start_time + days).where(hit))
    return rows[hit.groupby(pds["obligor"]).cumsum() - hit == 0]


def rejections(seed: int) -> dict[str, bool | None]:
    rows = until_default(jc.cir.simulate_pds(jc.cir.CIR(0.5, 0.08, 0.12), FIRMS, seed=seed), 1.0, seed)
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        fit = jc.cir.fit(rows, obligor="obligor", value="pd")
    panel = fit.add_to(jc.Panel.from_frame(rows, event_date="date"), "fitted", lag=0)
    rescaled = {
        name: jc.diagnostics.rescale(name, panel, kind="intensity", seed=seed)
        for name in ("intensity", "fitted")
    }
    return {
        name: jc.diagnostics.clustering(clock, simulations=500, seed=seed).clustered
        for name, clock in rescaled.items()
    }


def main() -> None:
    rates = pd.DataFrame([rejections(seed) for seed in track(range(SAMPLES), "Samples")], dtype=float)
    print(f"Rejections at the 5% level in {SAMPLES} samples, with the true intensity and the fitted one")
    print(rates.agg(["mean", "sem"]).to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
