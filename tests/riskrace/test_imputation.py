"""Gaps in the covariates make up no effect, and count in every interval."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import riskrace
from experiments.calibration.intervals import Case, simulate
from gp import WeibullHazards
from racing import DelegateRacing
from riskrace import Stack
from riskrace.baselines import CauseSpecificCox, FineGray
from riskrace.data import load_dataset
from riskrace.data.design.imputer import bins_of
from riskrace.data.design.tally import Histogram
from riskrace.errors import InputError
from riskrace.posterior import Coefficients
from riskrace.prediction.imputed import pooled_coefficients

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


def confounded(rows, kind="number", seed=0):
    """A treatment without effect. Its confounder is missing in a third, mostly of those who die."""
    rng = np.random.default_rng(seed)
    x = {"number": rng.normal(size=rows), "skewed": rng.exponential(size=rows) - 1}.get(kind)
    x = rng.choice([-1.0, 0, 1.5], rows) if x is None else x
    treated, time = rng.random(rows) < expit(1.2 * x), rng.exponential(np.exp(-0.8 * x))
    y = pd.DataFrame({"time": np.minimum(time, 1), "event": 1 * (time < 1)})
    whole = pd.DataFrame(
        {"x": pd.Series(x).map("g{}".format) if kind == "category" else x, "treated": 1 * treated}
    )
    return whole, whole.assign(x=whole["x"].mask(rng.random(rows) < expit(-1.8 + 1.5 * y["event"]))), y


def log_ratios(model):
    return model.summary().set_index("name").filter(regex=r"^(beta|log_hazard_ratio)\[", axis=0)


@pytest.mark.parametrize("kind", ["number", "skewed", "category"])
def test_a_missing_confounder_makes_up_no_effect(kind):
    whole, X, y = confounded(20_000, kind)
    complete, found = (log_ratios(CauseSpecificCox(imputations=8).fit(rows, y)) for rows in (whole, X))
    assert (np.abs(found["mean"] - complete["mean"]) < 2.5 * found["sd"]).all()
    assert abs(found.loc["beta[1, treated]", "mean"]) < 0.06 and (found["sd"] > complete["sd"]).all()
    assert log_ratios(CauseSpecificCox(imputations=0).fit(X, y)).loc["beta[1, treated]", "mean"] > 0.15


@pytest.mark.parametrize("model", [FineGray, WeibullHazards, DelegateRacing])
def test_other_models_pool_their_imputations_and_store_them(model, tmp_path):
    whole, X, y = confounded(2000)
    fitted, complete = (model().fit(rows, y) for rows in (X, whole))
    one, other = (
        own.effects(rows, [0.5], y=y).query("measure == 'risk_difference'")
        for own, rows in ((fitted, X), (complete, whole))
    )
    assert fitted.diagnostics_["converged"] and fitted.predictor_.imputations >= 5
    assert (np.abs(one["estimate"] - other["estimate"]) < 2 * one["se"]).all()
    assert one["lower"].iloc[1] < 0 < one["upper"].iloc[1]
    assert 0.05 < one["missing_information"].iloc[0] < 0.8 and "missing_information" not in other
    fitted.save(tmp_path / "model.zip", times=[0.5])
    for again in (riskrace.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(fitted))):
        assert not any(each.holds_rows for each in again.predictor_.each)
        pd.testing.assert_frame_equal(
            again.predict_curves(X[:8], [0.5]), fitted.predict_curves(X[:8], [0.5]), atol=2e-3
        )


def test_the_default_model_has_no_false_effect_where_an_indicator_gives_one():
    _, X, y = confounded(2000)
    imputed, flagged = (log_ratios(DelegateRacing(imputations=one).fit(X, y)).iloc[-1] for one in ("auto", 0))
    assert imputed["lower"] < 0 < imputed["upper"] and flagged["lower"] > 0


def test_rubins_rules():
    each = [Coefficients(np.array([[b]]), None, np.array([[[v]]])) for b, v in [(1, 0.5), (2, 1.0), (3, 1.5)]]
    pooled, unit = pooled_coefficients(each), np.eye(1)
    assert np.ravel(pooled.of(unit)) == pytest.approx([2, np.sqrt(1 + 4 / 3)])
    assert pooled.missing_information(unit) == pytest.approx(4 / 7)


def test_no_indicator_is_a_finding():
    X, y = load_dataset("pbcseq")
    terms = CauseSpecificCox(imputations=2).fit(X, y).effects(X, y=y)["term"]
    assert terms.str.contains("ascites").any() and not terms.str.contains("missing").any()


def test_a_column_of_ticks_and_blanks_keeps_its_blanks():
    X, y = load_dataset("melanoma")
    ticks = CauseSpecificCox().fit(X["ulcer"].map({"present": "x"}).to_frame(), y)
    plain = CauseSpecificCox().fit(X[["ulcer"]], y)
    assert ticks.summary()["mean"].to_numpy() == pytest.approx(-plain.summary()["mean"].to_numpy())


@pytest.mark.parametrize("model", [CauseSpecificCox(), Stack(members=["cox"])])
def test_a_new_subject_with_a_gap_is_the_mixture_of_those_like_it(model):
    whole, _, y = confounded(4000)
    fitted, new = model.fit(whole, y), pd.DataFrame({"x": [np.nan, np.nan, 0.3], "treated": [0, 1, 1]})
    table = fitted.predict_curves(new, [0.5])
    for arm, line in table[:2].iterrows():
        risks = -np.expm1(-0.5 * np.exp(0.8 * whole["x"][whole["treated"] == arm]))
        assert line["cif"] == pytest.approx(risks.mean(), abs=0.025)
        assert risks.between(line["lower"], line["upper"]).mean() > 0.9
    for row in range(3):
        alone = fitted.predict_curves(new[row : row + 1], [0.5]).drop(columns="row")
        assert alone.to_numpy() == pytest.approx(table[row : row + 1].drop(columns="row").to_numpy())


def test_a_contrast_imputes_from_the_real_treatment():
    whole, X, y = confounded(4000)
    found = CauseSpecificCox().fit(whole, y).predict_contrast(X, "treated", 1, 0, [0.5]).iloc[0]
    assert found["lower"] < 0 < found["upper"] and abs(found["difference"]) < 0.03


def test_the_imputer_holds_nobodys_value():
    values = np.sort(np.random.default_rng(0).lognormal(size=60))
    means, shares = bins_of(Histogram.of(values))
    assert min(shares) >= 5 / 60 and np.dot(means, shares) == pytest.approx(values.mean())
    X, y = simulate(Case(100), 0)
    imputer = CauseSpecificCox().fit(X.assign(rare=1 * (X.index == 7)), y).terms_.imputer
    assert imputer.correlation[2] == (0, 0, 1) and imputer.correlation[0][1] > 0.1


def test_counted_and_split_rows_are_imputed_as_their_subjects_are():
    _, X, y = confounded(6000, "category")
    y["time"] = np.ceil(y["time"] * 4) / 4
    plain = log_ratios(CauseSpecificCox().fit(X, y))
    counted = X.join(y).value_counts(dropna=False).reset_index()
    y = y.assign(id=y.index, entry=0.0)
    split = pd.concat([y.assign(time=0.1, event=0), y.assign(entry=0.1)])
    for rows, outcomes in (
        (counted[list(X)], counted[["time", "event", "count"]]),
        (pd.concat([X, X]), split),
    ):
        found = log_ratios(CauseSpecificCox().fit(rows, outcomes))
        assert (np.abs(found["mean"] - plain["mean"]) < 0.7 * plain["sd"]).all()


def test_a_stream_is_imputed_with_its_outcomes_even_if_sorted_by_them(tmp_path):
    _, X, y = confounded(12_000)
    X.join(y).sort_values("event").to_csv(tmp_path / "cohort.csv", index=False)
    settings = {"data.path": tmp_path / "cohort.csv", "data.stream": True, "data.chunk_rows": 2000}
    result = riskrace.run(
        {**settings, "inference": "map", "model.max_subrisks": 1, "output": tmp_path / "out"}
    )
    assert log_ratios(result.model)["mean"].to_numpy() == pytest.approx([0.8, 0], abs=0.09)


def test_a_few_gaps_cost_one_fit_and_a_wrong_number_is_refused():
    whole, _, y = confounded(500)
    model = WeibullHazards().fit(whole.assign(x=whole["x"].mask(whole.index < 3)), y)
    assert model.predictor_.imputations == 1 and not model.fit_.others
    with pytest.raises(InputError, match="data.imputations"):
        CauseSpecificCox(imputations="many").fit(whole, y)
