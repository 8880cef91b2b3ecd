import errno
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.data import load_dataset
from riskrace.notices import collect_notices
from tests.toy import Exponential

X, Y = load_dataset("melanoma")


@pytest.fixture
def saved(toy, tmp_path):
    Exponential().fit(X, Y).save(tmp_path / "model.zip")
    return tmp_path / "model.zip"


def rewrite(path, name, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members.get(name))
    with zipfile.ZipFile(path, "w", compression) as archive:
        for member, content in members.items():
            if content is not None:
                archive.writestr(member, content)


def with_fields(**fields):
    return lambda document: json.dumps({**json.loads(document), **fields})


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_a_loaded_model_predicts_and_saves_the_same(saved, tmp_path):
    loaded = riskrace.load(saved.parent)
    pd.testing.assert_frame_equal(loaded.predict_curves(X), Exponential().fit(X, Y).predict_curves(X))
    loaded.save(tmp_path / "again.zip")
    assert (tmp_path / "again.zip").read_bytes() == saved.read_bytes()


@pytest.mark.parametrize(
    ("member", "change", "reason"),
    [
        ("model.json", with_fields(format=99), "newer riskrace"),
        ("model.json", with_fields(**{"class": "collections.Counter"}), "not a registered model"),
        ("model.json", with_fields(encoder=3), "damaged"),
        ("model.json", lambda _: None, "holds no model.json"),
        ("arrays/rates.npy", lambda _: None, "missing"),
        ("arrays/rates.npy", lambda content: content[:-8], "not a whole array"),
        ("arrays/rates.npy", lambda _: npy(np.array([{}], object)), "not a whole array of numbers"),
    ],
)
def test_a_changed_file_is_refused(saved, member, change, reason):
    rewrite(saved, member, change)
    with pytest.raises(riskrace.InputError, match=reason):
        riskrace.load(saved)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.99])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(riskrace.InputError, match="cut short"):
        riskrace.load(saved)


def test_a_file_that_expands_enormously_is_refused(saved):
    rewrite(saved, "arrays/big.npy", lambda _: npy(np.zeros(70_000_000, np.uint8)), zipfile.ZIP_DEFLATED)
    with pytest.raises(riskrace.InputError, match="would expand"):
        riskrace.load(saved)


def test_a_small_file_cannot_hold_a_huge_document(saved):
    rewrite(saved, "model.json", with_fields(padding=[[]] * 3_000_000), zipfile.ZIP_DEFLATED)
    with pytest.raises(riskrace.InputError, match="more than a file of that size needs"):
        riskrace.load(saved)


def test_a_full_disk_names_the_path(saved, monkeypatch):
    def fill_up(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(OSError, match="again.zip"):
        riskrace.load(saved).save(saved.with_name("again.zip"))


def test_an_unregistered_model_is_saved_with_a_notice(tmp_path):
    with pytest.warns(riskrace.Notice, match="configs/model"):
        Exponential().fit(X, Y).save(tmp_path / "model.zip")
    assert zipfile.is_zipfile(tmp_path / "model.zip")


def test_a_file_with_training_rows_says_so_and_can_do_without(tmp_path):
    model = riskrace.load(Path(__file__).parents[2] / "stored" / "format-1" / "wdr")
    for keep_rows in (True, False):
        with collect_notices() as notices:
            model.save(tmp_path / "model.zip", keep_rows=keep_rows)
        saved = riskrace.load(tmp_path)
        assert [one.code for one in notices] == ["training_rows_saved"] * keep_rows
        assert ("training_time" in saved.fit_.arrays) == saved.keep_rows == keep_rows
        assert (saved.fit_.arrays["coefficients"] == model.fit_.arrays["coefficients"]).all()
