"""Runs the manual's code, and rewrites the output and pictures that its pages show."""

import argparse
import io
import os
import re
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from docs.scripts import pages

_DOTS_PER_INCH = 130
# A palette makes a chart's file a third of the size.
_COLOURS = 128


def save(figure: Figure, path: Path) -> None:
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
    path.parent.mkdir(exist_ok=True)
    picture = Image.open(drawn).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    outputs = list(pages.run(page))
    for old in pages.PICTURES.glob(f"{page.stem}-*.png"):
        old.unlink()
    # From the end, so that the earlier blocks keep their places in the text.
    for block, output in reversed(outputs):
        text = f"{text[: block.end('marker')]}{output.markdown}<!-- end of output -->\n{text[block.end() :]}"
        if output.figure and output.picture:
            save(output.figure, output.picture)
    text = re.sub(r"<!-- `make docs-output` .*\n", "", text)
    page.write_text(f"{text.rstrip()}\n\n{pages.stamp(text)}", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=pages.PAGES, help="by default, all")
    chosen = [page.resolve() for page in parser.parse_args().pages]
    if folder := os.environ.get(pages.REAL_DATA):
        # Pages run in a folder of their own.
        os.environ[pages.REAL_DATA] = str(Path(folder).resolve())
    for page in chosen:
        text = page.read_text("utf-8")
        if pages.needs_real_data(text) and not folder:
            print(f"Skipped {page.name}: set {pages.REAL_DATA} to the folder of real data.")
        elif pages.shows_output(text):
            refresh(page)
            print(f"Refreshed {page.name}")


if __name__ == "__main__":
    main()
