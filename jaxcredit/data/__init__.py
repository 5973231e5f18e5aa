"""Files and frames to panels, and the derived columns of `Panel.derive`."""

from jaxcredit.data._derive import Lag, Log, Map, PeriodMean, Ratio, Step, Winsorise
from jaxcredit.data._files import read_table
from jaxcredit.data._panel import Panel, read_panel
from jaxcredit.data._ratings import RatingHistory

__all__ = [
    "Lag",
    "Log",
    "Map",
    "Panel",
    "PeriodMean",
    "RatingHistory",
    "Ratio",
    "Step",
    "Winsorise",
    "read_panel",
    "read_table",
]
