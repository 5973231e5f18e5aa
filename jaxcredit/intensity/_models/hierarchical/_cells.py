"""A panel's rows by period and group, and the checks that a hierarchical model makes of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._encoding import encode
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import Terms, coefficient_names
from jaxcredit.intensity._engine._design import varies_within
from jaxcredit.intensity._engine._tiles import Cells
from jaxcredit.intensity._models.hierarchical._mixture import COMMON, GROUP

# Terms by block of coefficients: "individual", "common.arrival", "common.impact" and so on.
Blocks = Mapping[str, Terms]


def block_slices(blocks: Blocks) -> dict[str, slice]:
    """Where each block lies among the parameters."""
    ends = np.cumsum([len(coefficient_names(terms)) for terms in blocks.values()]).tolist()
    return dict(zip(blocks, map(slice, [0, *ends], ends), strict=False))


class ShockCells(NamedTuple):
    """A cell is a group in a period, or the whole period when there is no group layer.

    Attributes:
        leaders: for each shock, one row of each period or cell that it can strike, or −1 if there is none.
    """

    groups: Sequence[str]
    cell: Int[np.ndarray, " rows"]
    leaders: dict[str, Int[np.ndarray, "periods groups"]]

    @classmethod
    def of(cls, blocks: Blocks, panel: Panel) -> "ShockCells":
        position = panel.view.position
        groups, cell = ["all"], position
        if f"{GROUP}.arrival" in blocks:
            if panel.view.group is None:
                raise InputError(
                    "The model has a group layer, but the panel has no group column. Name one with "
                    'group="sector", or leave the layer out.'
                )
            codes, groups = panel.view.categories(panel.view.group)
            cell = position * len(groups) + codes
        leaders = {}
        for layer, unit, width in ((COMMON, position, 1), (GROUP, cell, len(groups))):
            if (terms := blocks.get(f"{layer}.arrival")) is not None:
                leaders[layer] = _leaders(layer, terms, panel, unit, width)
        return cls(groups, cell, leaders)

    def sorted(self, chosen: Bool[np.ndarray, " rows"], periods: int) -> Cells:
        rows = np.flatnonzero(chosen)
        if len(self.groups) > 1:
            rows = rows[np.argsort(self.cell[rows], kind="stable")]
        return Cells(
            rows,
            np.searchsorted(self.cell[rows], np.arange(periods * len(self.groups) + 1)),
            len(self.groups),
        )


def _leaders(
    layer: str, terms: Terms, panel: Panel, unit: Int[np.ndarray, " rows"], width: int
) -> Int[np.ndarray, "periods groups"]:
    """The first row of each unit that the layer's shock strikes, once all its rows are seen to agree."""
    bounds = panel.view.bounds
    if width == 1 and not any(varies_within(values, bounds) for values in encode(terms, panel)):
        return np.where(np.diff(bounds) > 0, bounds[:-1], -1)[:, None]
    leader = np.full((len(bounds) - 1) * width, -1)
    leader[unit[::-1]] = np.arange(len(panel))[::-1]
    _require_shared(layer, terms, panel, leader[unit])
    return leader.reshape(-1, width)


def _require_shared(layer: str, terms: Terms, panel: Panel, leader: Int[np.ndarray, " rows"]) -> None:
    scope = "period" if layer == COMMON else "group and period"
    for name, values in zip(coefficient_names(terms)[1:], encode(terms, panel), strict=True):
        # Means computed elsewhere may differ in their last digits.
        panel.view.refuse(
            np.abs(values - values[leader]) > 1e-12 * np.abs(values),
            f"the {layer} shock's arrival covariate {name!r} varies within its {scope}",
            f"A shock arrives for a whole {scope} at once. Use a shared value, such as a mean, or move the "
            "covariate to impact.",
        )
