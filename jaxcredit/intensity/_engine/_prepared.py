"""What the models on the row kernel all hold of a panel."""

from dataclasses import dataclass
from functools import cached_property

from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._design import Design, Units
from jaxcredit.intensity._engine._members import Band, Predictor
from jaxcredit.intensity._engine._outcomes import Outcomes


@dataclass(frozen=True, eq=False)
class Prepared:
    """A panel's design and outcomes, over some windows."""

    design: Design
    units: Units
    outcomes: Outcomes
    windows: Windows

    @cached_property
    def band(self) -> Band:
        return Band.of(self.windows)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor.of(self.design, self.units, self.band)
