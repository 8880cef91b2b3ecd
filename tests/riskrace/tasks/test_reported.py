"""Tables that users of other survival tools have reported, each run whole, and new rows of another kind."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import riskrace
from gp import WeibullHazards
from riskrace.baselines import CauseSpecificCox, FineGray, aalen_johansen
from riskrace.data import load_dataset

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
FOLDER = Path(__file__).parents[2] / "reported"
CASES = [case for file in sorted(FOLDER.glob("cases*.json")) for case in json.loads(file.read_text())]


def lines_of(result, want):
    name = {"risk": None, "group": "groups"}.get(want["check"], "effects")
    table = result.tables[name] if name else result.predictions
    kept = table["cause"].astype(str).isin(np.ravel(want["cause"]).astype(str))
    for key in want.keys() & {"term", "group", "time"}:
        kept &= table[key] == (want[key] if key == "time" else str(want[key]))
    return table[kept & (table["measure"].str.endswith("hazard_ratio") if name == "effects" else True)]


def met(result, want):
    match want["check"]:
        case "all":
            return all(met(result, part) for part in want["of"])
        case "risk" | "group" | "ratio":
            values = lines_of(result, want)["estimate" if want["check"] == "ratio" else "cif"]
            return values.mean() == pytest.approx(want["value"], abs=want["tol"])
        case "p":
            return len(lines := lines_of(result, want)) and not (lines["p"] <= want["above"]).any()
        case "subjects":
            return result.summary["subjects"] == want["value"]
        case "width":
            return result.tables[want["table"]].query("0 < upper < 1 and upper - lower < 1e-6").empty
        case "warning":
            warned = [one["message"] for one in result.summary["notices"] if one["level"] == "warning"]
            return any(word in message for message in warned for word in want["mentions"])
    return False


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_a_reported_table_is_read_right_or_refused(case, tmp_path, monkeypatch):
    for task in ("fit", "validate"):
        monkeypatch.setattr(f"riskrace.tasks.{task}.write_report", lambda *_: None)

    def run(step, *more):
        return riskrace.run([f"data.path={FOLDER / step['file']}", *step["settings"], *more])

    load = [f"load={run(case['fit_first'], f'output={tmp_path}/a').output}"] if "fit_first" in case else []
    try:
        result = run(case, f"output={tmp_path}/b", *load)
    except riskrace.InputError as refusal:
        words = [word for want in case["expect"] if want["check"] == "refusal" for word in want["mentions"]]
        assert any(word in str(refusal).replace(case["file"], "") for word in words), refusal
    else:
        assert any(met(result, want) for want in case["expect"])


def test_a_landmark_analysis_has_the_ratio_of_those_who_reach_it(tmp_path):
    [case] = [case for case in CASES if "landmark_hazard_ratio" in case]
    settings = ["model=cox", "data.landmark=2", "data.group=responder", "predict.times=[5]"]
    result = riskrace.run([f"data.path={FOLDER / case['file']}", *settings, f"output={tmp_path}"])
    assert result.tables["effects"]["estimate"][0] == pytest.approx(case["landmark_hazard_ratio"], abs=1e-3)
    assert met(result, case["expect"][0])
    reached = np.flatnonzero(pd.read_csv(FOLDER / case["file"])["time"] > 2)
    assert result.predictions["row"].unique().tolist() == reached.tolist()
    assert riskrace.load(tmp_path).predict({"responder": 0}, [2])[0, 0, 0] == 1


@pytest.mark.parametrize("model", [CauseSpecificCox(), CauseSpecificCox(ties="breslow"), FineGray()], ids=str)
def test_without_covariates_heavy_ties_give_aalen_johansens_risks(model):
    y = pd.read_csv(FOLDER / "heavy_ties_lower_the_risk.csv")
    found = model.fit(None, y).predict(None, times := np.unique(y["time"]))
    np.testing.assert_allclose(found[0], aalen_johansen(y, times), atol=1e-6)


def test_months_of_a_steeply_falling_hazard_are_intervals():
    times = np.ceil(40 * np.random.default_rng(0).weibull(0.7, 3000))
    summary = WeibullHazards().fit(None, {"time": times.clip(0, 120), "event": times <= 120}).summary()
    shape = summary[summary["name"].str.startswith("shape")].iloc[0]
    assert shape["lower"] < 0.7 < shape["upper"] < 0.75


def test_new_rows_are_compared_with_the_training_rows():
    X, y = load_dataset("melanoma")
    model = CauseSpecificCox().fit(X, y)
    risks = model.predict(X[:3].assign(age=[50, 650, 70]), [5])
    assert np.isnan(risks).all(axis=(1, 2)).tolist() == [False, True, False]
    with pytest.raises(riskrace.InputError, match="'age' has a median of 648.*from 1"):
        model.predict(X.assign(age=12 * X["age"]))
    assert np.isfinite(model.set_params(accept="other_range").predict(X.assign(age=12 * X["age"]))).all()
    late = model.predict(X[:2], [1, 5], landmark="entry", periods={"entry": [0, 3]})
    assert np.isnan(late[:, 1]).tolist() == [[False, False], [True, False]]


def test_a_pipeline_routes_weights_to_fit_and_score():
    X, y = load_dataset("melanoma")
    X, weight = X[["age", "thickness"]], 1.0 + np.arange(len(X)) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        cox = CauseSpecificCox(random_state=None).set_fit_request(sample_weight=True)
        steps = (
            StandardScaler().set_fit_request(sample_weight=False),
            cox.set_score_request(sample_weight=True),
        )
        found = make_pipeline(*steps).fit(X, y, sample_weight=weight).score(X, y, sample_weight=weight)
    weighted = y.assign(weight=weight)
    assert found == pytest.approx(CauseSpecificCox().fit(X, weighted).score(X, weighted))
