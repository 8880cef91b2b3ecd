"""Files that a release wrote must open in every later one, and give the same predictions.

The files in tests/stored are never rewritten. ``python -m tests.contract.test_stored`` adds those of a new
case or format.
"""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import yaml

import riskrace
from riskrace.config.resolving import resolve
from riskrace.data import load_dataset
from riskrace.estimator.registry import model_from_config
from riskrace.runtime.migrations import MODEL_FORMAT
from riskrace.runtime.packaged import group_options
from tests.contract.cases import CASES, config_of

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

STORED = Path(__file__).parents[1] / "stored"
FOLDERS = sorted(path.parent for path in STORED.glob("*/*/model.zip"))
TIMES = [1, 5]


def cohort():
    """A third of the melanoma data, with a text column, an empty one and a missing cell."""
    X, y = load_dataset("melanoma")
    X = X[["age", "thickness", "ulcer"]].assign(age=X["age"].mask(X.index == 3))
    return X.assign(wound=X["ulcer"], ulcer=float("nan")).join(y)[::3]


def predict(folder, scratch):
    cohort()[:3].to_csv(scratch / "new.csv", index=False)
    settings = {"task": "predict", "load": folder, "predict.path": scratch / "new.csv"}
    if folder.name != "wdr_classifier":
        settings["predict.times"] = TIMES
    return riskrace.run({**settings, "output": scratch / "predicted"}).output / "predictions.csv"


def test_every_case_is_stored_in_the_current_format():
    assert {folder.name for folder in FOLDERS if folder.parent.name == f"format-{MODEL_FORMAT}"} == set(CASES)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_a_stored_run_opens_with_the_same_results(folder, tmp_path):
    now, then = pd.read_csv(predict(folder, tmp_path)), pd.read_csv(folder / "predictions.csv")
    pd.testing.assert_frame_equal(now, then, rtol=0, atol=2e-5)

    model, then = riskrace.load(folder), pd.read_csv(folder / "parameters.csv", index_col="name")
    now = model.summary().set_index("name").loc[then.index, ["mean", "sd", "lower", "upper"]]
    assert now.to_numpy(float) == pytest.approx(then[list(now)].to_numpy(float), 1e-3, 1e-5, nan_ok=True)

    again = model_from_config(config := resolve(folder / "config.yaml"))
    keys = {name: set(option) for name, option in group_options("inference").items()}
    unused = dict.fromkeys(set().union(*keys.values()) - keys[config["inference"]["name"]])
    assert (
        type(again) is type(model)
        and again.settings_in_force() | unused == model.settings_in_force() | unused
    )


def store(case, folder, scratch):
    rows = cohort()[::3] if case.startswith("gp") else cohort()  # to keep their files small
    rows.to_csv(scratch / "cohort.csv", index=False)
    config = config_of(case) | {"data.path": scratch / "cohort.csv", "output": scratch / "fitted"}
    config["data.covariates"] = ["age", "thickness", "wound"]
    result = riskrace.run(config)
    folder.mkdir(parents=True)
    for file in ("model.zip", "parameters.csv"):
        shutil.copy(result.output / file, folder)
    text = (result.output / "config.yaml").read_text().replace(f"{scratch}/", "")
    assert yaml.safe_load(text)["data"]["path"] == "cohort.csv"
    (folder / "config.yaml").write_text(text)
    shutil.copy(predict(folder, scratch), folder)


if __name__ == "__main__":
    for case in CASES:
        if not (folder := STORED / f"format-{MODEL_FORMAT}" / case).exists():
            with tempfile.TemporaryDirectory() as scratch:
                store(case, folder, Path(scratch))
