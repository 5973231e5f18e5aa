"""Files and frames to panels, and the derived columns of `Panel.derive`."""

from jaxcredit.data._panels._derive import Lag, Log, Map, PastDefaults, PeriodMean, Ratio, Step, Winsorise
from jaxcredit.data._panels._panel import Panel, read_panel
from jaxcredit.data._panels._ratings import RatingHistory
from jaxcredit.data._panels._terms import Term
from jaxcredit.data._panels._view import PanelView
from jaxcredit.data._reading._files import read_table

__all__ = [
    "Lag",
    "Log",
    "Map",
    "Panel",
    "PanelView",
    "PastDefaults",
    "PeriodMean",
    "RatingHistory",
    "Ratio",
    "Step",
    "Term",
    "Winsorise",
    "read_panel",
    "read_table",
]
