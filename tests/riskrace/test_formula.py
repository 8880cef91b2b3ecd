"""Formulas: their grammar, R's values, and what they mean to each model."""

import json

import numpy as np
import pandas as pd
import pytest

import riskrace
from gp import WeibullHazards
from racing import DelegateRacing
from riskrace import InputError
from riskrace.baselines import CauseSpecificCox, FineGray, aalen_johansen
from riskrace.data import load_dataset
from riskrace.data.grammar import parse

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
X, Y = load_dataset("melanoma")
COLUMNS = ["a", "b", "c", "body mass"]


@pytest.mark.parametrize(
    "text, terms",
    [
        ("~ a*B + log(c+1)", "a; b; log(c + 1); a:b"),
        ("(a + b + c)^2 - a:c - 1", "a; b; c; a:b; b:c"),
        (". - b + strata(c)", "a; body mass; strata(c)"),
        ("I(a/10) + I(-(a-1)^2) + ns(`Body Mass`, df=3)", "I(a/10); I(-(a - 1)^2); ns(body mass, 3)"),
        ("b:a + a:b + (1|c)", "1 | c; b:a"),
    ],
)
def test_terms_are_expanded_and_spelt_as_in_r(text, terms):
    assert "; ".join(":".join(map(str, term)) for term in parse(text, COLUMNS, COLUMNS)) == terms


@pytest.mark.parametrize(
    "text, message",
    [
        ("a + bodymass", r"no covariate 'bodymass'. Did you mean 'body mass'\?\n  a \+ bodymass\n      \^"),
        ("__import__('os')", "no function"),
        ("Surv(time, event) ~ a", "only what follows"),
        ("a^2", r"I\(a\^2\)"),
        ("a / 10", "arithmetic needs"),
        ("a b", "backticks"),
        ("(a | b)", r"\(1 \| centre\)"),
        ("varying(a, 5, 2)", "rising"),
        ("a:strata(b)", "interaction"),
        ("log(ns(a, 3))", "inside"),
        ("(" * 500 + "a", "nesting"),
        ("a+" * 9000, "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_pointed_at(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, COLUMNS)


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(InputError, match=r"'age' gives no finite log\(age - 4\) in row \d+ \('4'\)"):
        CauseSpecificCox(formula="log(age - 4)").fit(X, Y)
    for model, formula in (
        (DelegateRacing, "strata(sex)"),
        (FineGray, "varying(age, 2)"),
        (WeibullHazards, "(1 | year)"),
    ):
        with pytest.raises(InputError, match="cannot fit .* Use model=cox"):
            model(formula=formula).fit(X, Y)


@pytest.fixture
def colon(public_data, tmp_path):
    reference = json.loads(public_data("modelling_reference.json").read_text())["colon_trial"]

    def run(formula):
        data = {"path": public_data("colon_trial.csv"), "formula": formula, "categorical": {"rx": ["Obs"]}}
        return riskrace.run({"model": "cox", "data": data, "predict.times": [1826], "output": tmp_path})

    return reference, run


def test_rs_values_with_an_interaction_a_spline_and_strata(colon, public_data):
    reference, result = colon[0], colon[1](colon[0]["formula"])
    found = result.parameters.set_index("name")
    for name in (name for name in reference["se"] if not name.startswith("ns")):
        own = found.loc[f"beta[1, {name.replace('rx', 'rx=').replace('sex', 'sex=')}]"]
        assert own["mean"] == pytest.approx(reference["log_ratio"][name], rel=1e-4, abs=1e-7)
        assert own["sd"] == pytest.approx(reference["se"][name], rel=1e-4)
    wald = result.tables["tests"].query("test == 'wald' and cause == 1").set_index("term")
    for term, own in reference["wald"].items():
        assert wald.loc[term, ["statistic", "df"]].tolist() == pytest.approx(list(own.values()), rel=1e-4)
    height = result.model.diagnostics_["model"]["log_partial_likelihood"][0]
    assert height == pytest.approx(reference["log_partial_likelihood"], rel=1e-8)
    table = pd.read_csv(public_data("colon_trial.csv"))
    for arm, risk in reference["standardised_risk"].items():
        assert result.model.predict(table.assign(rx=arm), [1826])[:, 1].mean() == pytest.approx(
            risk, rel=1e-4
        )
    effects = result.tables["effects"].query("cause == 1").set_index(["measure", "term"])["estimate"]
    ratio = sum(reference["log_ratio"][name] for name in ("rxLev+5FU", "rxLev+5FU:sexmale"))
    assert effects["hazard_ratio", "rx=Lev+5FU | sex=male"] == pytest.approx(np.exp(ratio), rel=1e-4)
    risks = reference["standardised_risk"]
    assert effects["risk_difference", "rx=Lev"] == pytest.approx(risks["Lev"] - risks["Obs"], abs=1e-4)
    assert not any("ns(" in term for _, term in effects.index)
    assert result.tables["hazard_ratios"].query("covariate == 'age'")["value"].nunique() > 10


def test_rs_values_with_an_effect_that_changes(colon):
    reference = colon[0]["age_by_period"]
    found = colon[1](reference["formula"]).tables["effects"].query("cause == 1 and measure == 'hazard_ratio'")
    assert found["term"].tolist()[2:] == [
        "age | 0 < time <= 365",
        "age | 365 < time <= 1095",
        "age | time > 1095",
    ]
    assert np.log(found["estimate"]).tolist() == pytest.approx(
        list(reference["log_ratio"].values()), rel=1e-4, abs=1e-7
    )
    assert found["se"].tolist() == pytest.approx(reference["se"], rel=1e-4)


@pytest.mark.parametrize("model", [CauseSpecificCox, FineGray])
def test_strata_alone_give_each_its_aalen_johansen_curve(model):
    fitted = model(formula="strata(sex, ulcer)").fit(X, Y)
    for _, rows in X.groupby(["sex", "ulcer"]):
        np.testing.assert_allclose(
            fitted.predict(rows[:1], [1, 5])[0], aalen_johansen(Y.loc[rows.index], [1, 5]), atol=1e-9
        )


@pytest.mark.parametrize("model", [CauseSpecificCox, FineGray])
def test_a_stratum_with_effects_of_its_own_is_a_fit_of_its_own(model):
    women = X["sex"] == "female"
    both = model(formula="I(thickness * w) + I(thickness * (1 - w)) + strata(sex)").fit(
        X.assign(w=1 * women), Y
    )
    alone = model(formula="thickness").fit(X[women], Y[women])
    np.testing.assert_allclose(
        both.summary()[["mean", "sd"]][::2], alone.summary()[["mean", "sd"]], rtol=0.02
    )
    found, expected = (
        one.predict_curves(X[women][:3].assign(w=1), [5]).iloc[:, -3:] for one in (both, alone)
    )
    np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.parametrize("model", [CauseSpecificCox, FineGray])
def test_an_offset_is_a_coefficient_that_is_given(model):
    plain, moved = (model(formula=f"age + ulcer{more}").fit(X, Y) for more in ("", " + offset(age / 50)"))
    np.testing.assert_allclose(plain.summary()["mean"] - moved.summary()["mean"], [0.02, 0] * 2, atol=1e-6)
    pd.testing.assert_frame_equal(plain.predict_curves(X), moved.predict_curves(X), atol=1e-5)


def test_an_effect_that_changes_predicts_as_split_rows_do():
    fitted = CauseSpecificCox(formula="varying(thickness, 3)").fit(X, Y)
    early = Y.assign(id=Y.index, entry=0.0, time=Y["time"].clip(upper=3), event=Y["event"] * (Y["time"] <= 3))
    y = pd.concat([early, Y.assign(id=Y.index, entry=3.0)[Y["time"] > 3]], ignore_index=True)
    rows = (
        pd.DataFrame({"a": y["entry"] == 0, "b": y["entry"] > 0}) * X["thickness"].to_numpy()[y["id"], None]
    )
    expected = CauseSpecificCox(formula="a + b").fit(rows, y)
    path = {"a": [4.0, 0], "b": [0, 4.0]}, {"id": [1, 1], "entry": [0, 3]}
    found = (
        fitted.predict_curves({"thickness": 4.0}, [2, 6]),
        expected.predict_curves(path[0], [2, 6], periods=path[1]),
    )
    np.testing.assert_allclose(*(table.iloc[:, -3:] for table in found), atol=1e-6)


def test_the_baseline_and_the_coefficients_give_the_risks_without_riskrace(tmp_path):
    y = Y.assign(event=Y["event"] > 0)
    fitted = CauseSpecificCox(formula="log(thickness) + ulcer + strata(sex)").fit(X, y)
    steps = fitted.baseline([5]).query("stratum == 'sex=male' and time <= 5")["cumulative_hazard"]
    jumps = np.diff(steps, prepend=0) * np.exp(fitted.summary()["mean"] @ np.array([np.log(2), 1]))
    fitted.save(tmp_path / "a.zip", times=[5])
    row = {"thickness": 2, "ulcer": "present", "sex": "male"}
    assert np.prod(1 - jumps) == pytest.approx(
        riskrace.load(tmp_path / "a.zip").predict(row, [5])[0, 0, 0], abs=1e-3
    )
    assert np.prod(1 - jumps) == pytest.approx(fitted.predict(row, [5])[0, 0, 0], abs=0.01)


def test_the_formula_that_is_offered_mends_hazards_that_are_not_proportional():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"arm": rng.integers(2, size=1500), "age": rng.normal(size=1500)})
    y = {"time": rng.weibull(np.where(x["arm"], 0.8, 1.3)), "event": np.ones(1500)}
    [notice] = [one for one in CauseSpecificCox().fit(x, y).notices_ if one.code == "not_proportional"]
    mended = CauseSpecificCox(formula=notice.message.split("data.formula=")[1].rstrip("'.")).fit(x, y)
    ratios = mended.summary()["mean"][1:].tolist()
    assert ratios[0] > 0.4 and ratios[-1] < -0.2


def test_imputation_knows_an_interaction():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.normal(size=3000), "b": rng.integers(2, size=3000)})
    y = {"time": rng.exponential(np.exp(-x["a"] * (2 * x["b"] - 1) / 2)), "event": np.ones(3000)}
    fitted = CauseSpecificCox(formula="a * b", imputations=5).fit(
        x.assign(a=x["a"].mask(rng.random(3000) < 0.4)), y
    )
    found = fitted.summary().iloc[-1]
    assert abs(found["mean"] - 1) < 3 * found["sd"] < 0.2


@pytest.mark.parametrize("model", ["wdr inference=map data.stream=true", "weibull", "cox task=compare"])
def test_a_formula_serves_other_models_and_tasks(model, tmp_path):
    Y.join(X).to_csv(tmp_path / "a.csv", index=False)
    settings = [
        f"data.path={tmp_path}/a.csv",
        "data.formula=ulcer * log(thickness) + ns(age, 2)",
        f"output={tmp_path}/out",
    ]
    result = riskrace.run([*f"model={model}".split(), *settings])
    assert (result.output / "report.html").exists()
    if result.model is not None:
        saved = riskrace.load(result.output)
        assert saved.terms_ == result.model.terms_ and len(saved.terms_.features) == 5
        expected = CauseSpecificCox(formula=settings[1].partition("=")[2]).fit(X, Y).predict(X, [5])
        assert np.abs(saved.predict(X, [5]) - expected).mean() < 0.03
