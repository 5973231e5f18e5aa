"""A page as a Jupyter notebook that has not been run."""

import json
import re
from typing import Any

from docs.scripts.pages import BLOCK


def as_notebook(text: str) -> str:
    cells, done = [], 0
    for block in BLOCK.finditer(text):
        cells += [_prose(text[done : block.start()]), _code(block["code"])]
        done = block.end()
    cells.append(_prose(text[done:]))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = {
        "nbformat": 4,
        "nbformat_minor": 4,
        "metadata": {"kernelspec": kernel},
        "cells": [cell for cell in cells if cell["source"]],
    }
    return json.dumps(notebook, indent=1)


def _prose(text: str) -> dict[str, Any]:
    """Without comments, and with links as plain words: the notebook will not stand beside the other pages."""
    words = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", re.sub(r"<!--.*?-->", "", text))
    return {"cell_type": "markdown", "metadata": {}, "source": words.strip()}


def _code(code: str) -> dict[str, Any]:
    return {
        "cell_type": "code",
        "metadata": {},
        "source": code.strip(),
        "execution_count": None,
        "outputs": [],
    }
