"""The comparison of arms, against R's riskRegression::ate and survfit, and against planted effects."""

import json

import numpy as np
import pandas as pd
import pytest

import riskrace
from experiments.calibration.answers import treatments, trial
from racing import DelegateRacing
from riskrace.analysis import describe_cohort, treatment_effects
from riskrace.baselines import AalenJohansen, CauseSpecificCox
from riskrace.metrics import brier_score, validate

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
METHODS = {"GFORMULA": "standardised", "IPTW": "weighted", "AIPTW": "doubly_robust"}


@pytest.mark.parametrize(
    "name, file, arms",
    [
        ("colon_trial_without_lev", "colon_trial.csv", ["Obs", "Lev+5FU"]),
        ("ebmt_registry_known_depletion", "ebmt_registry.csv", ["no", "yes"]),
    ],
)
def test_rs_values(public_data, tmp_path, name, file, arms):
    reference = json.loads(public_data("modelling_reference.json").read_text())[name]
    column, table = reference["treatment"], pd.read_csv(public_data(file))
    table[table[column].isin(arms)].to_csv(tmp_path / "a.csv", index=False)
    data = {
        "path": tmp_path / "a.csv",
        "treatment": column,
        "formula": reference["confounders"] + " + " + column,
    }
    data |= {"categorical": {column: arms}, "names": {column: "Therapy"}}
    result = riskrace.run(
        {"model": "cox", "data": data, "predict.times": [reference["horizon"]], "output": tmp_path / "out"}
    )
    found = result.tables["treatment"].query("cause == 1").set_index(["method", "measure"]).sort_index()
    for one in reference["risk_difference"]:
        [[estimate, error]] = found.loc[
            [(METHODS[one["estimator"]], "risk_difference")], ["estimate", "se"]
        ].to_numpy()
        assert estimate == pytest.approx(one["estimate"], abs=0.002) and error == pytest.approx(
            one["se"], rel=0.1
        )
    first, second = (one for one in reference["crude_time_lost"] if one["curve"].endswith(", 1"))
    [[estimate, error]] = found.loc[[("crude", "time_lost_difference")], ["estimate", "se"]].to_numpy()
    assert estimate == pytest.approx(second["mean"] - first["mean"], rel=1e-5)
    assert error == pytest.approx(np.hypot(first["se"], second["se"]), rel=0.01)
    balance = result.tables["balance"]
    assert balance["after"].abs().max() < balance["before"].abs().max() / 2
    assert f"Therapy {arms[1]} against {arms[0]}, doubly robust" in result.summary["headline"]
    assert "Treatment: Therapy" in (result.output / "report.html").read_text()


def test_follow_up_is_rs_reverse_kaplan_meier(public_data):
    reference = json.loads(public_data("modelling_reference.json").read_text())["colon_trial"][
        "median_follow_up"
    ]
    table = pd.read_csv(public_data("colon_trial.csv"))
    found = describe_cohort(None, table[["time", "event"]], table["rx"]).query("variable == '(follow-up)'")
    assert {f"rx={line.group}": line.median for line in found[1:].itertuples()} == reference


def test_the_doubly_robust_estimate_outlives_a_wrong_model():
    found = treatments(30, "outcome")
    assert abs(found.loc["doubly_robust", "bias"]) < 2.5 < 5 < found.loc["crude", "bias"]
    assert found.loc["doubly_robust", "coverage"] > 80


@pytest.mark.parametrize(("wrong", "misled"), [("outcome", "standardised"), ("treatment", "weighted")])
def test_a_wrong_model_misleads_only_the_method_that_rests_on_it(wrong, misled):
    X, y, truth = trial(np.random.default_rng(0), 40_000, wrong)
    table = treatment_effects(CauseSpecificCox().fit(X, y), X, y, "arm", [2])
    table = table.query("measure == 'risk_difference' and cause == 1").set_index("method")
    errors = (table["estimate"] - truth).abs() / (table["upper"] - table["lower"]) * 3.92
    assert errors["doubly_robust"] < 3 < errors[misled]


@pytest.mark.parametrize("model", [DelegateRacing(), AalenJohansen()], ids=str)
def test_any_model_compares_arms(model):
    X, y, truth = trial(np.random.default_rng(0), 600, "neither")
    table = treatment_effects(model.fit(X, y), X, y, "arm", [2]).query("cause == 1 and method != 'crude'")
    gaps = table.query("measure == 'risk_difference'")
    assert (
        len(gaps) == (1 if model.nonparametric else 3)
        and (abs(gaps["estimate"] - truth) < 3 * gaps["se"]).all()
    )
    assert (
        gaps["se"].between(0.025, 0.06).all()
        and (table.query("measure == 'time_lost_difference'")["upper"] < 0).all()
    )


def test_counts_are_repeated_rows():
    X, y, _ = trial(np.random.default_rng(0), 200, "neither")
    y, count = pd.DataFrame(y), 1 + np.arange(200) % 3
    sides = (X, y.assign(count=count)), (X.loc[X.index.repeat(count)], y.loc[y.index.repeat(count)])
    first, second = (treatment_effects(CauseSpecificCox().fit(*side), *side, "arm", [2]) for side in sides)
    pd.testing.assert_frame_equal(first, second, rtol=0.02, atol=0.003)


def test_without_overlap_only_the_crude_comparison_is_given():
    X, y, _ = trial(np.random.default_rng(0), 400, "neither")
    X["arm"] = 1 * (X["a"] > 0)
    with pytest.warns(riskrace.Notice, match="rule out"):
        table = treatment_effects(CauseSpecificCox().fit(X, y), X, y, "arm", [1])
    assert table.dropna(subset="estimate")["method"].unique().tolist() == ["crude"]


def test_a_treatment_that_changes_is_refused(tmp_path):
    with pytest.raises(riskrace.InputError, match="changes during.*data.landmark"):
        riskrace.run(["data=pbcseq", "model=cox", "data.treatment=ascites", f"output={tmp_path}"])


def test_scores_allow_for_censoring_that_depends_on_a_covariate():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=20_000)
    life, end = rng.exponential(np.where(x, 1, 5)), rng.exponential(np.where(x, 1, 20))
    y, risk = {"time": np.minimum(life, end), "event": life < end}, np.full((len(x), 1), 0.2)
    truth = np.mean(((life <= 2) - 0.2) ** 2)
    assert brier_score(y, risk, [2], cause=True, censoring={"x": x}).item() == pytest.approx(truth, abs=0.008)
    assert brier_score(y, risk, [2], cause=True).item() < truth - 0.04
    plain, none = (
        validate(y, risk + x[:, None] / 2, [2], cause=True, censoring=own).iloc[[0, 2, 4], 3:]
        for own in (None, np.zeros((len(x), 1)))
    )
    np.testing.assert_allclose(plain, none, atol=2e-4)
