"""Studies: a TOML config in, a result folder with a report out. Also the command line."""

from jaxcredit.study._cli import main
from jaxcredit.study._run import Results, run

__all__ = ["Results", "main", "run"]
