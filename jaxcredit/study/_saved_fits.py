"""The fits in a result folder."""

import re
from pathlib import Path

from jaxcredit._storage._archive import save
from jaxcredit.study._study import Study

_SAFE_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9_-]{1,60}", re.ASCII | re.IGNORECASE)


def save_fits(study: Study, folder: Path) -> dict[str, dict[str, str]]:
    """Save each model's fit and rolling fit, and give their files by model, for `run.json`."""
    files: dict[str, dict[str, str]] = {}
    folded = [name.lower() for name in study.fits]
    for number, name in enumerate(study.fits, 1):
        # A model's name is the user's text, and need not be a file's name on every system.
        stem = name if _SAFE_NAME.fullmatch(name) and folded.count(name.lower()) == 1 else f"model.{number}"
        files[name] = {"fit": f"fits/{stem}.fit"}
        save(study.fits[name], folder / files[name]["fit"])
        if name in study.rolling:
            files[name]["rolling"] = f"fits/{stem}.rolling.fit"
            save(study.rolling[name], folder / files[name]["rolling"])
    return files
