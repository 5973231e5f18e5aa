import dataclasses
import datetime
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcredit as jc
from jaxcredit._storage._archive import FORMAT_VERSION
from jaxcredit._storage._codec import decode, encode
from jaxcredit._storage._kinds import KINDS, RESULTS
from tests.storage.examples import EXAMPLES, INTENSITY, shown

HERE = Path(__file__).parent
SAVED = HERE / "version_1" / "intensity.fit"


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("version_*/*.fit")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_files_of_every_version_show_what_their_fits_showed(path):
    result = jc.load(path)
    now = shown(result)
    for part, table in json.loads(path.with_suffix(".json").read_text("utf-8")).items():
        assert_frame_equal(
            *(pd.read_csv(io.StringIO(text)) for text in (now[part], table)), rtol=1e-12, atol=0
        )
    assert result.summary()


def test_every_example_and_kind_of_result_has_a_file_in_the_present_version():
    paths = list(HERE.glob(f"version_{FORMAT_VERSION}/*.fit"))
    assert {path.stem for path in paths} == set(EXAMPLES)
    assert {type(jc.load(path)) for path in paths} == {kind.type for kind in RESULTS.values()}


@pytest.mark.parametrize("name", KINDS)
def test_every_field_is_stored(name):
    kind = KINDS[name]
    fields = getattr(kind.type, "_fields", None) or [field.name for field in dataclasses.fields(kind.type)]
    assert set(kind.attributes.values()) == set(fields)


@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_a_rolling_fit_with_failed_windows_comes_back_exactly(panel, frame, tmp_path):
    quiet = frame.assign(event=frame["event"].where(frame["period"] >= "2002-01", 0))
    quiet["event_date"] = quiet["event_date"].where(quiet["event"] > 0)
    rolling = jc.fit_rolling(
        INTENSITY, jc.Panel.from_frame(quiet, event_date="event_date"), window=12, step=12
    )
    jc.save(rolling, tmp_path / "a.fit")
    loaded = jc.load(tmp_path / "a.fit")
    assert loaded.status.iloc[0] is jc.Status.NO_EVENTS
    assert (shown(loaded), loaded.summary()) == (shown(rolling), rolling.summary())
    assert_frame_equal(loaded.predict(panel), rolling.predict(panel), check_exact=True)
    assert jc.log_likelihood(loaded.at("2004-01").model, panel) == jc.log_likelihood(
        rolling.at("2004-01").model, panel
    )
    jc.save(loaded, tmp_path / "b.fit")
    assert (tmp_path / "a.fit").read_bytes() == (tmp_path / "b.fit").read_bytes()


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["007", np.nan], name="firm"),
        pd.Index([1, "a"]),
        pd.Index([datetime.date(2001, 1, 1), datetime.date(2002, 1, 1)]),
        pd.period_range("2001Q1", periods=2, freq="Q"),
        pd.date_range("2001-01-31", periods=2, freq="ME"),
        pd.date_range("2001-01-31", periods=2, tz="Europe/Berlin"),
        pd.CategoricalIndex(["b", "a"], ordered=True),
        pd.MultiIndex.from_product(
            [["a"], pd.period_range("2001-01", periods=2, freq="M")], names=["x", "y"]
        ),
    ],
)
def test_labels_come_back(labels):
    arrays = []
    frame = pd.DataFrame(
        {"x": [np.inf, np.nan], 2: [True, False], "s": list(jc.Status)[:2]}, index=labels, dtype=object
    )
    frame = frame.astype({"x": float, 2: bool})
    stored = json.dumps(encode(frame, lambda array: arrays.append(array) or len(arrays) - 1), allow_nan=False)
    assert_frame_equal(decode(json.loads(stored), arrays.__getitem__), frame)
    assert all(array.dtype != object for array in arrays)


def rewritten(tmp_path, change):
    with zipfile.ZipFile(SAVED) as source, zipfile.ZipFile(tmp_path / "changed.fit", "w") as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return tmp_path / "changed.fit"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"format_version": 1', b'"format_version": 99', "format version 99.*Upgrade"),
        (b'"type": "term"', b'"type": "pathlib.Path"', "'pathlib.Path', which this release does not know"),
        (b'"cov"', b'"__class__"', "is damaged"),
        (b'"converged"', b'"fine"', "is damaged"),
        (b'"0.npy"', b'"2.npy"', "is damaged"),
    ],
)
def test_a_newer_or_altered_file_gets_a_clear_error(tmp_path, old, new, message):
    with pytest.raises(jc.InputError, match=message):
        jc.load(rewritten(tmp_path, lambda name, content: content.replace(old, new)))


def test_pickles_are_never_loaded(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([{}], object))
    with pytest.raises(jc.InputError, match=r"is damaged.*allow_pickle"):
        jc.load(rewritten(tmp_path, lambda name, content: pickled.getvalue() if name == "0.npy" else content))
    (tmp_path / "old.pkl").write_bytes(pickle.dumps({}))
    with pytest.raises(jc.InputError, match="not a fit that jaxcredit saved"):
        jc.load(tmp_path / "old.pkl")


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    data, path, refused = SAVED.read_bytes(), tmp_path / "damaged.fit", 0
    for place in range(0, len(data), 29):
        path.write_bytes(data[:place])
        with pytest.raises(jc.InputError, match="Cannot load"):
            jc.load(path)
        path.write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        try:
            jc.save(jc.load(path), tmp_path / "again.fit")
        except jc.InputError:
            refused += 1
            continue
        jc.save(jc.load(SAVED), tmp_path / "sound.fit")
        assert (tmp_path / "again.fit").read_bytes() == (tmp_path / "sound.fit").read_bytes()
    assert refused > len(data) / 29 / 2


def test_save_replaces_only_saved_fits(tmp_path):
    fit, data = jc.load(SAVED), tmp_path / "firms.csv"
    data.write_text("precious")
    with pytest.raises(jc.InputError, match="not a saved fit, so it will not be replaced"):
        jc.save(fit, data)
    with pytest.raises(jc.InputError, match="a fit or a rolling fit"):
        jc.save(fit.model, tmp_path / "model.fit")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("firms.csv", "precious")]
