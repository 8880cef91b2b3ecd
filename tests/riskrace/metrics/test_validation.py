"""The validation of predictions against R, and every metric under counts, weights and clusters."""

import json

import numpy as np
import pandas as pd
import pytest

from riskrace import InputError, metrics
from riskrace.baselines import AalenJohansen, CauseSpecificCox, aalen_johansen, aalen_johansen_se
from riskrace.metrics import validation
from riskrace.metrics.censoring import Score
from riskrace.metrics.inputs import Judged

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
TIMES = [0.3, 0.7]
SCORES = (metrics.brier_score, metrics.auc, metrics.concordance_index, metrics.ipa)
TABLES = (metrics.validate, metrics.net_benefit, metrics.calibration_curve)


def simulate(rows, late=False, tied=False, seed=0):
    """Outcomes, and the true risks of cause 1."""
    rng = np.random.default_rng(seed)
    rate = np.exp(rng.normal(size=rows))
    times = rng.exponential(size=(3, rows)) / [rate, np.ones(rows), np.ones(rows)]
    y = pd.DataFrame({"time": times.min(axis=0), "event": (times.argmin(axis=0) + 1) % 3})
    y["time"] = np.ceil(y["time"] * 20) / 20 if tied else y["time"]
    if late:
        y["entry"] = y["time"] * rng.random(rows) * (rng.random(rows) < 0.4)
    return y, (rate / (rate + 1))[:, None] * -np.expm1(-np.outer(rate + 1, TIMES))


def test_the_validation_is_that_of_r(public_data):
    r = json.loads(public_data("analysis_reference.json").read_text())["breast"]
    old, new = (pd.read_csv(public_data(f"breast_{part}.csv")) for part in ("development", "validation"))
    risks = CauseSpecificCox().fit(old.iloc[:, 2:], old.iloc[:, :2]).predict(new, [5])[:, 1, 0]
    y = new.iloc[:, :2]
    table = metrics.validate(y, risks, [5], cause=1).set_index("metric")
    errors = (table["upper"] - table["lower"]) / (2 * 1.959964)
    found = table["value"].to_dict() | {
        "first_risks": risks[:5],
        "auc_se": errors["auc"],
        "brier_se": errors["brier"],
        "observed": aalen_johansen(y, [5])[1, 0],
        "expected": risks.mean(),
        "net_benefit": metrics.net_benefit(y, risks, [5], cause=1, thresholds=0.2)["net_benefit"][0],
    }
    for name in r.keys() - {"note"}:
        np.testing.assert_allclose(found[name], r[name], rtol=1e-3, err_msg=name)


def test_pseudo_values_are_those_of_leaving_each_subject_out():
    y, risks = simulate(60, tied=True)
    weights, whole = Judged.of(y, risks, TIMES, 0, None, 1).weights, aalen_johansen(y, [0.3])[1, 0]
    without = np.array([aalen_johansen(y.drop(row), [0.3])[1, 0] for row in y.index])
    found = validation._pseudo_values(weights, Score(whole, None), 0.3, 0)
    np.testing.assert_allclose(found, 60 * whole - 59 * without, atol=1e-10)


@pytest.mark.parametrize("late", [False, True])
def test_counts_give_what_the_repeated_rows_do(late):
    y, risks = simulate(120, late, tied=True)
    count = np.arange(120) % 4
    short, rows = y.assign(count=count), np.repeat(np.arange(120), count)
    for score in SCORES:
        long = score(y.iloc[rows], risks[rows], TIMES, cause=1)
        np.testing.assert_allclose(score(short, risks, TIMES, cause=1), long)
        np.testing.assert_allclose(score(y.assign(weight=count / 7), risks, TIMES, cause=1), long)
    for table in TABLES:
        pd.testing.assert_frame_equal(
            table(short, risks, TIMES, cause=1), table(y.iloc[rows], risks[rows], TIMES, cause=1)
        )
    for function in (aalen_johansen, aalen_johansen_se):
        np.testing.assert_allclose(function(short, TIMES), function(y.iloc[rows], TIMES))
    for kind in ("cif", "hazard"):
        fits = [
            AalenJohansen().fit(None, one).predict_curves(None, TIMES, kind) for one in (short, y.iloc[rows])
        ]
        pd.testing.assert_frame_equal(*fits)


@pytest.mark.parametrize("late", [False, True])
def test_errors_are_those_of_nudging_each_weight(late):
    y, risks = simulate(50, late, tied=True)
    weight, names = np.random.default_rng(1).uniform(1, 3, 50), ["auc", "brier", "ipa", "oe_ratio"]

    def scores(weight):
        judged = Judged.of(y.assign(weight=weight), risks, TIMES, 0, None, 1)
        found = validation._scores(judged.weights, *next(judged.cells()))
        return [found[name] for name in names]

    values, influences = zip(*scores(weight), strict=True)
    nudged = np.array([[one.value for one in scores(weight * (1 + 1e-6 * row))] for row in np.eye(50)])
    np.testing.assert_allclose(np.transpose(influences), (nudged - values) / 1e-6, atol=1e-5)


def test_clusters_of_copies_are_worth_one_row_each():
    y, risks = simulate(200)
    y, rows = y.assign(weight=1 + np.arange(200) % 3), np.repeat(np.arange(200), 3)
    copies = y.iloc[rows].assign(cluster=rows)
    pd.testing.assert_frame_equal(
        metrics.validate(copies, risks[rows], TIMES, cause=1), metrics.validate(y, risks, TIMES, cause=1)
    )
    errors = aalen_johansen_se(y, TIMES)
    np.testing.assert_allclose(aalen_johansen_se(copies, TIMES), errors)
    band = AalenJohansen().fit(None, copies).predict_curves(None, TIMES)
    np.testing.assert_allclose((band["upper"] - band["lower"]) / 3.92, errors[1:].ravel(), rtol=0.12)


def test_true_risks_are_calibrated_and_doubled_hazards_are_not():
    y, risks = simulate(20_000)
    true, doubled = (
        metrics.validate(y, one, TIMES, cause=1, level=0.999).set_index("metric")
        for one in (risks, 1 - (1 - risks) ** 2)
    )
    for table, intercept in ((true, 0), (doubled, -np.log(2))):
        for metric, value in (("calibration_intercept", intercept), ("calibration_slope", 1)):
            assert (table.loc[metric, "lower"] < value).all() and (value < table.loc[metric, "upper"]).all()
    ratio = risks.mean(axis=0) / (1 - (1 - risks) ** 2).mean(axis=0)
    assert ((doubled.loc["oe_ratio", "lower"] < ratio) & (ratio < doubled.loc["oe_ratio", "upper"])).all()


def test_without_censoring_net_benefit_counts_those_picked():
    y = {"time": [1, 2, 3, 4, 9], "event": [1, 2, 1, 1, 1]}
    table = metrics.net_benefit(y, [0.9, 0.6, 0.3, 0.1, 0.4], [5], cause=1, thresholds=[0.2, 0.95])
    assert table["strategy"][:3].tolist() == ["model", "all", "none"]
    np.testing.assert_allclose(
        table["net_benefit"], [(2 - 2 / 4) / 5, (3 - 2 / 4) / 5, 0, 0, (3 - 2 * 19) / 5, 0]
    )


def test_a_metric_that_does_not_exist_is_empty():
    y, risks = simulate(40)
    y.loc[y["time"].idxmax(), "event"] = 0
    table = metrics.validate(y, np.full((40, 3), 0.3), [1e-9, 0.3, 99], cause=2)
    assert table.groupby("time")["value"].count().to_dict() == {1e-9: 1, 0.3: 6, 99: 0}
    assert table.groupby("time")["lower"].count().to_dict() == {1e-9: 0, 0.3: 6, 99: 0}


def test_another_programs_risks_are_checked():
    y, risks = simulate(40)
    for wrong, options, words in [
        (risks, {}, "pass cause="),
        (100 * risks, {"cause": 1}, "percentages"),
        (risks, {"cause": 3}, "none of the causes"),
    ]:
        with pytest.raises(InputError, match=words):
            metrics.auc(y, wrong, TIMES, **options)
