"""A simulated CSV file to a Panel, against pandas.read_csv, and again at ten times the size.

python -m experiments.benchmark_reading
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import jaxcredit as jc
from experiments.size import sized
from experiments.timing import require_agreement, timed

OBLIGORS, PERIODS, COVARIATES = sized(6_090, 14), 228, [f"x{place}" for place in range(8)]
# The peak of a fresh process. Linux's ru_maxrss would start from the parent's.
MEASURE = """
import re, sys, time, jaxcredit as jc
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
before, start = peak(), time.perf_counter()
rows = len(jc.read_panel(sys.argv[1]))
print(rows, time.perf_counter() - start, peak() - before)
"""


def write_panel(path: Path) -> None:
    """Rows by obligor, as databases export them, so that the reader has to sort."""
    random, rows = np.random.default_rng(0), OBLIGORS * PERIODS
    months = pd.period_range("1990-01", periods=PERIODS, freq="M").astype(str)
    columns = {
        "obligor": pa.array([f"F{firm:05}" for firm in range(OBLIGORS)]).take(np.arange(rows) // PERIODS),
        "period": pa.array(list(months)).take(np.arange(rows) % PERIODS),
        "event": (np.arange(rows) % (7 * PERIODS) == PERIODS - 1).astype(int),
        **{name: random.normal(size=rows).round(5) for name in COVARIATES},
    }
    options = pyarrow.csv.WriteOptions(quoting_style="none", include_header=False)
    with path.open("wb") as file:
        file.write(",".join(columns).encode() + b"\n")
        pyarrow.csv.write_csv(pa.table(columns), file, options)


def write_tenfold(source: Path, path: Path) -> None:
    header, _, body = source.read_bytes().partition(b"\n")
    with path.open("wb") as file:
        file.write(header + b"\n")
        for letter in b"ABCDEFGHIJ":
            file.write(body.replace(b"F", bytes([letter])))


def against_pandas(path: Path) -> None:
    ours, peer = [], []
    for _ in range(5):
        seconds, panel = timed(lambda: jc.read_panel(path))
        ours.append(seconds)
        seconds, frame = timed(lambda: pd.read_csv(path))
        peer.append(seconds)
    expected, read = frame.sort_values(["period", "obligor"]), panel.to_frame()
    numbers = ["event", *COVARIATES]
    require_agreement("numbers", np.abs(read[numbers].to_numpy() - expected[numbers].to_numpy()).max(), 1e-15)
    require_agreement("obligors", (read["obligor"].to_numpy() != expected["obligor"].to_numpy()).sum(), 0)
    print(f"{len(panel):,} rows, {path.stat().st_size / 1e6:.0f} MB, median of 5")
    print(f"read_panel {np.median(ours):.2f} s, pandas.read_csv {np.median(peer):.2f} s")
    print(f"ratio {np.median(ours) / np.median(peer):.2f} (target: at most 2)")


def growth(small: Path, large: Path) -> None:
    figures = []
    for path in (small, large):
        output = subprocess.run([sys.executable, "-c", MEASURE, path], capture_output=True, check=True).stdout
        rows, seconds, memory = map(float, output.split())
        figures.append((seconds, memory))
        print(f"{rows:,.0f} rows in a fresh process: {seconds:.2f} s, {memory:.2f} GB at the peak")
    print(
        "ten times the rows: {:.1f} times the time, {:.1f} times the memory".format(
            *np.divide(*figures[::-1])
        )
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        write_panel(small)
        against_pandas(small)
        write_tenfold(small, large)
        growth(small, large)


if __name__ == "__main__":
    main()
