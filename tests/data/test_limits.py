import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit._core._limits import require_within
from jaxcredit.data import read_table


def test_the_named_variable_raises_a_limit(monkeypatch):
    with pytest.raises(jc.InputError, match=r"1,000,000,000 simulations .* JAXCREDIT_MAX_SIMULATIONS"):
        require_within("simulations", 10**9)
    monkeypatch.setenv("JAXCREDIT_MAX_SIMULATIONS", "1e9")
    require_within("simulations", 10**9)
    monkeypatch.setenv("JAXCREDIT_MAX_SIMULATIONS", "many")
    with pytest.raises(jc.InputError, match="must be a number"):
        require_within("simulations", 1)


@pytest.mark.parametrize("suffix", ["csv", "gz", "zip", "parquet"])
def test_size_is_judged_once_unpacked(tmp_path, monkeypatch, suffix):
    path, content = tmp_path / f"a.{suffix}", b"a,b\n" + b"1,2\n" * 50_000
    if suffix == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", content)
    elif suffix == "parquet":
        pd.DataFrame({"a": [1] * 50_000}).to_parquet(path)
    else:
        path.write_bytes(gzip.compress(content) if suffix == "gz" else content)
    assert len(read_table(path)) == 50_000
    monkeypatch.setenv("JAXCREDIT_MAX_FILE_BYTES", "100000")
    with pytest.raises(jc.InputError, match="JAXCREDIT_MAX_FILE_BYTES"):
        read_table(path)


def test_a_stray_cell_in_a_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jc.InputError, match=r"XFD1048576.*JAXCREDIT_MAX_FILE_BYTES"):
        read_table(tmp_path / "a.xlsx")


def test_too_many_columns(tmp_path):
    (tmp_path / "a.csv").write_text(",".join(f"c{place}" for place in range(20_001)))
    with pytest.raises(jc.InputError, match=r"20,001 columns.*JAXCREDIT_MAX_COLUMNS"):
        read_table(tmp_path / "a.csv")


def test_names_do_not_become_thousands_of_dummies(frame):
    panel = jc.Panel.from_frame(frame.assign(name=[f"n{row}" for row in frame.index]))
    with pytest.raises(jc.InputError, match=r"'name' is text.*JAXCREDIT_MAX_CATEGORIES"):
        jc.fit(jc.Intensity(["name"]), panel)


@pytest.mark.parametrize(
    ("call", "variable"),
    [
        (lambda: jc.simulate_panel(obligors=10**9, seed=0), "SIMULATIONS"),
        (lambda: jc.HierarchicalIntensity(starts=10**6), "STARTS"),
        (lambda: jc.portfolio.count_distribution([0.1], max_count=10**12), "LATTICE"),
    ],
)
def test_a_slip_in_a_size_is_refused(call, variable, x64):
    with pytest.raises(jc.InputError, match=f"JAXCREDIT_MAX_{variable}"):
        call()
