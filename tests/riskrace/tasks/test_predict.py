"""Paths and landmarks on the command line."""

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.cli import main
from riskrace.cohort import OUTCOME_KINDS
from riskrace.data import load_dataset
from riskrace.tasks import fit

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


@pytest.fixture
def visits(toy, monkeypatch, tmp_path):
    """Settings that fit the toy model to visits.csv, with the covariates and outcomes in that file."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("tests.toy.Exponential.outcome_kinds", frozenset(OUTCOME_KINDS))
    monkeypatch.setattr(fit, "render_report", lambda *arguments, **options: "page")
    X, y = (part[:60] for part in load_dataset("pbcseq"))
    y = y.assign(id="P" + y["id"].astype(str))
    y.rename(columns={"entry": "start", "time": "stop"}).join(X[["bili"]]).to_csv("visits.csv", index=False)
    return [*toy, "data.path=visits.csv", "data.time=stop"], X[["bili"]], y


@pytest.mark.parametrize("landmark", [None, 400])
def test_a_time_varying_cohort_gives_one_curve_for_each_id(visits, landmark):
    settings, X, y = visits
    asked = ["predict.times=[500,1500]", f"predict.landmark={landmark or 'null'}"]
    first = riskrace.run([*settings, *asked, "output=out"])
    written = pd.read_csv("out/predictions.csv")
    assert list(written) == ["id", "cause", "time", "cif", "lower", "upper"]
    assert list(written["id"].unique()) == list(y["id"].unique())
    expected = first.model.predict(X, [500, 1500], periods=y, landmark=landmark)[:, 1:]
    np.testing.assert_allclose(written["cif"], expected.ravel())

    second = riskrace.run(["task=predict", "load=out", "predict.path=visits.csv", *asked])
    pd.testing.assert_frame_equal(second.predictions, first.predictions)
    assert {"column_recognised", "covariate_paths"} <= {one["code"] for one in second.summary["notices"]}


def test_late_entry_is_predicted_from_zero_unless_asked_otherwise(visits):
    settings, X, _ = visits
    X[:2].assign(start=[100, 300]).to_csv("new.csv", index=False)
    settings = [*settings, "predict.path=new.csv", "predict.times=[500]"]
    plain, late = riskrace.run(settings), riskrace.run([*settings, "predict.landmark=entry"])
    assert "predicted_from_zero" in [one["code"] for one in plain.summary["notices"]]
    for result, landmark in ((plain, None), (late, [100, 300])):
        expected = result.model.predict(X[:2], [500], landmark=landmark)[:, 1:]
        np.testing.assert_allclose(result.predictions["cif"], expected.ravel())


@pytest.mark.parametrize(
    ("overrides", "advice"),
    [
        (["predict.landmark=soon"], "a time or 'entry'"),
        (["predict.landmark=[1,2]"], "--multirun"),
        (["predict.landmark=5", "predict.times=[1,3]"], "ask for 8"),
        (["predict.landmark=entry", "predict.path=bare.csv"], "data.entry"),
        (["predict.path=twins.csv"], "twins.csv: column 'id' has two periods"),
    ],
)
def test_impossible_requests_are_refused_before_the_fit(visits, monkeypatch, capsys, overrides, advice):
    settings, X, _ = visits
    X.to_csv("bare.csv", index=False)
    X.assign(id=1, start=0).to_csv("twins.csv", index=False)
    monkeypatch.delattr("tests.toy.multiplier")  # so that a fit would crash
    assert main([*settings, *overrides]) == 2
    assert advice in capsys.readouterr().err
