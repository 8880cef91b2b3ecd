"""Nothing that a run writes, and no pickle, gives a subject away."""

import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.baselines import CauseSpecificCox, FineGray
from riskrace.data import load_dataset
from riskrace.data.checks.screening import objections
from tests.contract.cases import CASES, config_of

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

NAMES = [f"{given} Quillfeather" for given in ("Ann", "Mary", "John", "Zebedee", "Peter", "Xiomara")]
REMARKS = ["moved to Quillfeather", "ask Quillfeather", "Quillfeather declined", "see Quillfeather"]
LONER = {"marker": 73.1937, "time": 7.31937}


def planted():
    """Sixty subjects. The first is alone in its group, and has values that are easy to find."""
    rng = np.random.default_rng(0)
    marker, dose = rng.normal(60, 8, 60), rng.normal(size=60)
    frame = pd.DataFrame({"time": rng.exponential(5 * np.exp((60 - marker) / 10)), "marker": marker})
    frame = frame.assign(event=np.resize([1, 2, 1, 0], 60), dose=dose, seen_by=np.resize(NAMES, 60))
    frame = frame.assign(site=["island", *np.resize(["north", "south"], 59)], comments=pd.Series(REMARKS))
    frame.loc[0, list(LONER)] = list(LONER.values())
    return frame


def subjects_in(array, values):
    """How many of the subjects' values stand in an array, to six digits."""
    held = np.sort(np.append(np.asarray(array, float).ravel(), [-np.inf, np.inf]))
    place = np.searchsorted(held, values)
    return (np.minimum(held[place] - values, values - held[place - 1]) < 3e-7 * np.abs(values)).sum()


@pytest.mark.parametrize("case", CASES)
def test_a_run_writes_nobodys_record(case, tmp_path):
    (frame := planted()).to_csv(tmp_path / "cohort.csv", index=False)
    config = config_of(case) | {"data.path": tmp_path / "cohort.csv", "output": tmp_path / "out"}
    result = riskrace.run(config | ({} if case == "wdr_classifier" else {"data.group": "site"}))
    with zipfile.ZipFile(result.output / "model.zip") as archive:
        texts = [archive.read("model.json").decode()]
    texts += [file.read_text() for file in result.output.iterdir() if file.suffix != ".zip"]
    assert not [text for text in texts if "Quillfeather" in text]
    for file in (
        file for file in result.output.iterdir() if file.name.startswith(("report", "charac", "gro"))
    ):
        text = re.sub(r"<svg.*?</svg>", "", file.read_text(), flags=re.S)
        assert not re.search(r"73\.1937|7\.31937|73\.2 \(73\.2|>Row<", text), file.name

    for model in (riskrace.load(result.output), pickle.loads(pickle.dumps(result.model))):
        columns = [frame["marker"], frame["dose"]]
        if model.n_features_in_:
            names = [feature.name for feature in model.terms_.features]
            design = model.terms_.design(frame).matrix
            columns += [design[:, names.index(name)] for name in ("marker", "dose")]
        for name, array in model.fit_.arrays.items():
            assert max(subjects_in(array, np.asarray(column)) for column in columns) <= 2, name
    assert b"Quillfeather" not in pickle.dumps(result.model)


@pytest.mark.parametrize("estimator", [CauseSpecificCox, FineGray])
def test_covariates_cannot_be_worked_back_from_a_baseline(estimator, tmp_path):
    rng = np.random.default_rng(1)
    x = rng.normal(size=100)
    time = rng.exponential(np.exp(-0.7 * x))
    model = estimator().fit(pd.DataFrame({"x": x}), {"time": time, "event": np.ones(100, int)})

    def worked_back(keep_rows):
        """A jump is one over the sum of the ratios at risk, so two in a row give the leaver's."""
        model.save(tmp_path / "model.zip", keep_rows=keep_rows)
        jumps = np.diff(riskrace.load(tmp_path).fit_.arrays["cumulative"][0])
        with np.errstate(all="ignore"):
            guess = pd.Series(np.log(-np.diff(1 / jumps[jumps.size - 100 :]))).replace([-np.inf, np.inf], 0)
        return abs(np.corrcoef(guess.fillna(0), x[np.argsort(time)][:-1])[0, 1])

    assert worked_back(True) > 0.999 and worked_back(False) < 0.5


def test_a_saved_cox_model_is_exact_at_its_horizons(tmp_path):
    X, y = load_dataset("mgus2")
    model, times = CauseSpecificCox().fit(X, y), np.array([60.0, 120.0])
    model.save(tmp_path / "model.zip", times=times)
    np.testing.assert_allclose(riskrace.load(tmp_path).predict(X, times), model.predict(X, times), atol=2e-5)


@pytest.mark.parametrize(
    ("name", "cells", "left_out"),
    [
        ("comments", ["fine", "tired"] * 100, True),
        ("Bemerkung", ["gut"] * 10 + [None] * 190, True),
        ("x", REMARKS + [None] * 196, True),
        ("x", [f"rang the ward about {word}" for word in "abcdefgh"] * 2 + [None] * 184, True),
        ("surname", ["Okafor", "Lindqvist"] * 100, True),
        ("x", NAMES * 30, True),
        ("x", ["Dr Okafor", "Dr. Lindqvist"] * 100, True),
        ("x", [a + b for a in ("Oka", "Lind", "Ber", "Tan", "Mor") for b in ("for", "son", "aka")] * 3, True),
        ("x", [1.5, 2.5] + [None] * 198, True),
        ("site name", [f"General Hospital {letter}" for letter in "ABCDEFGHIJKLMNOPQRST"] * 20, False),
        ("centre", [f"C{number:03}" for number in range(100)] * 2, False),
        ("primary", ["Cancer of unknown primary"] * 2 + ["Lung", "Large bowel"] * 99, False),
        ("organism", ["E. coli", "S. aureus", "K. pneumoniae"] * 60, False),
        ("has_note", ["yes", "no"] * 100, False),
    ],
)
def test_remarks_and_names_are_told_from_categories(name, cells, left_out):
    for column in (pd.Series(cells), pd.Series(cells).astype("category")):
        assert bool(objections(column.to_frame(name))) == left_out
    assert not objections(column.to_frame(name), [name])
