"""What a report may say of the shocks that a model finds."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool

from jaxcredit._core._errors import counted
from jaxcredit._core._text import in_words
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity import Fit, fit
from jaxcredit.intensity._bootstrap import BootstrapTest

# Fewer shocks than this say little about how often they come.
_FEW_SHOCKS = 10
_SHORTEST_RUN = 3
_RUNS_BY_CHANCE = 0.01


class Support(NamedTuple):
    """Whether the data call for a model's shocks at all, and the evidence in words."""

    holds: bool
    evidence: str


def support_for(result: Fit, panel: Panel, test: BootstrapTest | None) -> Support:
    """By the bootstrap if it was run with enough histories to reject, and otherwise by the BIC."""
    if test is not None and len(test.simulated) >= 19:
        return Support(test.p_value <= 0.05, f"bootstrap {in_words(test.p_value, len(test.simulated))}")
    null = result.model.null()
    if null is None or not (without := fit(null, panel, throw=False)).converged:
        return Support(False, "there is no model without them to test it against")
    lead = without.bic - result.bic
    evidence = (
        f"its BIC is {abs(lead):,.1f} {'below' if lead > 0 else 'above'} that of the model without them"
    )
    return Support(
        lead > 0, evidence if lead > 0 else f"{evidence}; replications under [shocks] runs a sharper test"
    )


def shock_finding(layer: str, posterior: pd.DataFrame, frequency: str, support: Support) -> str:
    """The end of a sentence about a model. `posterior` has a column for each group, or one for the common shock."""
    if not support.holds:
        return f"has a layer of {layer} shocks, but no test supports shocks ({support.evidence})."
    if runs := _long_runs(posterior, frequency):
        return f"uses its {layer} layer for {runs}. That is a shift in the level of defaults, not separate shocks."
    unit = frequency if layer == "common" else f"group-{frequency}"
    struck, chances = float(posterior.sum().sum()), int(posterior.notna().sum().sum())
    text = f"finds about {struck:,.0f} {layer} shocks in {counted(chances, unit)} ({support.evidence})."
    if min(struck, chances - struck) < _FEW_SHOCKS:
        rarer = "shocks" if struck < chances / 2 else f"calm {unit}s"
        text += f" So few {rarer} say little about how often a shock comes, or why: treat its arrival as a rough guess."
    return text


def _long_runs(posterior: pd.DataFrame, frequency: str) -> str:
    """The runs of struck periods in words, if they are too long and few to be separate shocks."""
    struck = posterior.to_numpy() > 0.5
    starts = struck & ~np.vstack([np.zeros_like(struck[:1]), struck[:-1]])
    runs, periods = int(starts.sum()), int(struck.sum())
    if not runs or periods < _SHORTEST_RUN * runs:
        return ""
    if runs == 1:
        first, last = posterior.index[np.flatnonzero(struck.any(1))[[0, -1]]].astype(str)
        return f"one unbroken run of {counted(periods, frequency)}, from {first} to {last}"
    if _chance_of_so_few(runs, struck) > _RUNS_BY_CHANCE:
        return ""
    return f"{counted(periods, frequency)} that form only {runs} runs"


def _chance_of_so_few(runs: int, struck: Bool[np.ndarray, "periods groups"]) -> float:
    """Among periods struck at random, the number of runs is hypergeometric."""
    periods = struck.sum()
    return float(scipy.stats.hypergeom.cdf(runs, struck.size, struck.size - periods + 1, periods))
