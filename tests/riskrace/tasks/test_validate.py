"""The analysis that ``task=fit`` writes, and ``task=validate``."""

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace import InputError, metrics
from riskrace.baselines import CauseSpecificCox
from riskrace.data import load_dataset

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
X, Y = load_dataset("melanoma")
Y = Y.assign(event=Y["event"].map({0: "well", 1: "melanoma", 2: "other"}))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    X.join(Y)[::2].to_csv(folder / "old.csv", index=False)
    settings = [
        "model=cox",
        "model.draws=50",
        "data.censored=well",
        "data.group=ulcer",
        "data.unit=years",
        "predict.times=[5,1]",
    ]
    return riskrace.run([*settings, f"data.path={folder / 'old.csv'}", f"output={folder / 'out'}"])


def test_a_fit_writes_its_effects_groups_and_tests(fitted):
    files = {name: pd.read_csv(fitted.output / f"{name}.csv") for name in ("effects", "groups", "tests")}
    pd.testing.assert_frame_equal(files["effects"], fitted.model.effects(X[::2], [1, 5]))
    assert list(files["groups"]) == ["group", "cause", "time", "at_risk", "events", "cif", "lower", "upper"]
    assert {1, 5} < set(files["groups"]["time"])
    assert files["tests"].query("cause == 'melanoma'")["term"].tolist() == ["ulcer", *X, "GLOBAL"]
    page = (fitted.output / "report.html").read_text()
    for words in (
        "By 5 years",
        "Risk by ulcer",
        "compared by Gray",
        "Efron",
        "confidence interval",
        "ulcer=present",
    ):
        assert words in page
    assert "credible" not in page


def test_a_column_that_makes_no_groups_is_refused_before_the_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(CauseSpecificCox, "fit", None)
    with pytest.raises(InputError, match="'thickness' has 64 values, and groups"):
        riskrace.run(["model=cox", "data.group=thickness", f"output={tmp_path}"])


def test_a_saved_model_is_judged_under_its_own_labels(fitted, tmp_path):
    """The new cohort lacks a cause, and has its columns in another order."""
    new = X.join(Y)[1::2].query("event != 'other'")
    new.assign(extra=1).iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    settings = [f"load={fitted.output}", f"data.path={tmp_path / 'new.csv'}", "predict.times=[5,99]"]
    result = riskrace.run(["task=validate", *settings, f"output={tmp_path / 'out'}"])
    risks = riskrace.load(fitted.output / "model.zip").predict(new, [5, 99])
    expected = metrics.validate(
        new[["time", "event"]], risks, [5, 99], censored="well", causes=fitted.model.causes_
    )
    pd.testing.assert_frame_equal(pd.read_csv(result.output / "validation.csv"), expected, check_dtype=False)
    assert np.isfinite(expected["value"][:7]).all()
    assert list(result.tables["net_benefit"]) == ["cause", "time", "threshold", "strategy", "net_benefit"]
    page = (result.output / "report.html").read_text()
    assert f"AUC {expected['value'][0]:.2f}" in page and "too few for a precise verdict" in page
    assert "no_score" in {notice["code"] for notice in result.summary["notices"]}
    again = riskrace.run([str(result.output / "config.yaml"), f"output={tmp_path / 'again'}"])
    pd.testing.assert_frame_equal(again.metrics, result.metrics)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ([], "data.path"),
        (["data=melanoma", "predict.landmark=1"], "set data.landmark"),
        (["data=mgus2"], "thickness"),
    ],
)
def test_what_cannot_be_validated_is_refused(fitted, tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        riskrace.run(["task=validate", f"load={fitted.output}", *settings, f"output={tmp_path}"])
