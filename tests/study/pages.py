"""Reading a report as its reader does."""

import html
import re
from pathlib import Path


def words_of(folder):
    """The text of the report in a result folder, on one line. Empty if there is no report."""
    report = Path(folder, "report.html")
    page = report.read_text("utf-8").partition("<body>")[2] if report.exists() else ""
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())
