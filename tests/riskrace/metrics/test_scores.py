"""The metrics, against R's riskRegression and pec, sums over all pairs, scikit-learn and hazardous."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score

from riskrace.baselines import aalen_johansen
from riskrace.data import load_dataset
from riskrace.errors import InputError
from riskrace.metrics import (
    auc,
    brier_score,
    calibration_curve,
    concordance_index,
    integrated_brier_score,
    ipa,
)
from riskrace.notices import Notice
from tests.toy import Exponential

pytestmark = pytest.mark.filterwarnings("ignore:No row has the censored label")

SCORES = [brier_score, ipa, auc, concordance_index]


def first_cause(risk, n_times=1, n_causes=2):
    """Predictions that give the first cause this risk at every horizon, and the others none."""
    predictions = np.zeros((len(risk), 1 + n_causes, n_times))
    predictions[:, 1] = np.asarray(risk)[:, None]
    predictions[:, 0] = 1 - predictions[:, 1]
    return predictions


def population(rng, size, times):
    """Uncensored outcomes of two kinds of subject, and their true risks."""
    rates = np.c_[rng.choice([0.2, 2.0], size), np.full(size, 0.3)]
    latent, total = rng.exponential(1 / rates), rates.sum(axis=1)[:, None, None]
    survival = np.exp(-total * times)
    truth = np.concatenate([survival, rates[..., None] / total * (1 - survival)], axis=1)
    return pd.DataFrame({"time": latent.min(axis=1), "event": 1 + latent.argmin(axis=1)}), truth


@pytest.mark.parametrize("name", ["melanoma", "mgus2"])
def test_scores_of_cox_predictions_match_r(public_data, name):
    """mgus2 has tied times, both among events and between events and censorings."""
    reference = json.loads(public_data("reference.json").read_text())[name]
    frame, times = pd.read_csv(public_data(reference["scores"]["predictions"])), reference["horizons"]
    y, risks = frame[["time", "event"]], frame.filter(like="cif")
    risks = np.stack([risks[[f"cif{cause}_t{time}" for time in times]] for cause in (1, 2)], axis=1)
    cox = np.concatenate([1 - risks.sum(axis=1, keepdims=True), risks], axis=1)
    null = np.broadcast_to(aalen_johansen(y, times), cox.shape)

    def from_r(key):
        return np.array([reference["scores"][f"cause_{cause}"][key] for cause in (1, 2)])

    for found, expected in [
        (brier_score(y, cox, times), from_r("brier")),
        (brier_score(y, null, times), from_r("brier_null_model")),
        (ipa(y, cox, times), 1 - from_r("brier") / from_r("brier_null_model")),
        (auc(y, cox, times), from_r("auc")),
        (concordance_index(y, cox, times), from_r("concordance")),
    ]:
        assert_allclose(found, expected, rtol=0, atol=1e-8)


@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(0, 2), st.integers(0, 9)), min_size=1, max_size=40),
    st.integers(1, 6),
)
def test_ranking_equals_the_sum_over_all_pairs(rows, horizon):
    time, event, risk = np.array([*rows, (1, 1, 4), (7, 0, 5)]).T
    censoring = np.ones(8)
    for now in range(1, 8):
        lost = np.sum((time == now) & (event == 0))
        censoring[now] = censoring[now - 1] * (1 - lost / (lost + np.sum(time > now)))
    own = 1 / censoring[time - 1]
    case = own * ((event == 1) & (time <= horizon))
    wins = (np.sign(risk[:, None] - risk) + 1) / 2
    at_horizon = np.outer(case, np.where(time > horizon, 1 / censoring[horizon], own * (event == 2)))
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    competes = (event == 2) & (time <= time[:, None])
    wolbers = case[:, None] * (outlasts / censoring[np.minimum(time, 6)][:, None] + competes * own)
    for metric, pairs in ((auc, at_horizon), (concordance_index, wolbers)):
        found = metric({"time": time, "event": event}, first_cause(risk / 10), [horizon], causes=[1, 2])
        assert_allclose(found[0], (pairs * wins).sum() / pairs.sum(), atol=1e-12)


def test_auc_of_many_uncensored_rows_is_scikit_learns():
    rng = np.random.default_rng(0)
    y, truth = population(rng, 50_000, np.array([1.0]))
    predictions = (truth + rng.normal(0, 0.3, truth.shape)).round(3)
    expected = roc_auc_score((y["time"] <= 1) & (y["event"] == 1), predictions[:, 1, 0])
    assert_allclose(auc(y, predictions, [1])[0], expected)
    # All 2.5 billion pairs would not fit in memory.
    assert_allclose(concordance_index(y, first_cause(np.exp(-y["time"]) * (y["event"] == 1)), [1])[0], 1)


def test_at_a_tie_events_come_before_censoring():
    # G(2-) = 1 and G(2) = 2/3, since the event at 2 has left the censoring's risk set.
    y = {"time": [1, 2, 2, 3, 4], "event": [2, 1, 0, 1, 0]}
    score = brier_score(y, first_cause([0.1, 0.6, 0.9, 0.3, 0.2]), [2])
    assert_allclose(score[0], (0.1**2 + 0.4**2 + 1.5 * 0.3**2 + 1.5 * 0.2**2) / 5)


@pytest.mark.parametrize("metric", SCORES)
def test_weights_undo_censoring_and_delayed_entry(metric):
    """What is seen of a population gives the score of the whole of it."""
    rng, size, times = np.random.default_rng(1), 3000, np.array([0.5, 1.5])
    errors = []
    for _ in range(16):
        whole, truth = population(rng, size, times)
        entry, censoring = np.maximum(rng.uniform(-0.5, 1.5, size), 0), rng.exponential(3, size)
        y = whole.assign(entry=entry, time=np.minimum(whole["time"], censoring))
        y["event"] *= whole["time"] < censoring
        seen = entry < y["time"]
        errors.append(metric(y[seen], truth[seen], times) - metric(whole, truth, times))
    assert (np.abs(np.mean(errors, axis=0)) < 4 * np.std(errors, axis=0, ddof=1) / np.sqrt(16)).all()


@pytest.mark.parametrize("metric", [*SCORES, calibration_curve])
def test_a_subject_is_judged_once_on_its_first_row(metric):
    rng, ids, times = np.random.default_rng(0), np.arange(80), [3, 5, 6]
    time, event, risks = rng.integers(2, 9, 80), rng.integers(0, 3, 80), rng.random((160, 3, 3))
    cut = rng.integers(1, time)
    split = {"id": np.r_[ids, ids], "entry": np.r_[cut, 0 * cut], "time": np.r_[time, cut]}
    expected = metric({"time": time, "event": event}, risks[80:], times)
    assert_allclose(metric(split | {"event": np.r_[event, 0 * event]}, risks, times), expected)


def test_beyond_follow_up_the_score_exists_only_if_everyone_has_had_an_event():
    risk = first_cause([0.25] * 3, 3)
    ended = brier_score({"time": [1, 2, 3], "event": [2, 0, 1]}, risk, [0, 3, 50])
    assert_allclose(ended[0], [0.25**2, *2 * [0.25**2 / 3 + 0.75**2 * 2 / 3]])
    for metric in SCORES:
        lost = metric({"time": [1, 2, 3], "event": [2, 1, 0]}, risk, [2.5, 3, 3.1])[0]
        assert lost[0] == lost[1] and np.isnan(lost[2])


def test_before_the_first_event_only_the_brier_score_exists():
    arguments = {"time": [1, 2, 3], "event": [2, 1, 0]}, first_cause([0.1, 0.2, 0.3]), [1.5]
    assert [np.isnan(metric(*arguments)[0, 0]) for metric in SCORES] == [False, True, True, True]


def test_a_risk_set_that_empties_early_gets_a_notice():
    with pytest.warns(Notice, match="at time 1 had an event"):
        auc({"entry": [0, 2, 2], "time": [1, 3, 4], "event": [1, 2, 0]}, first_cause([0.1, 0.2, 0.3]), [3])


def test_the_integral_is_the_mean_over_time_and_causes_go_by_label():
    y = {"time": [1, 9, 9, 9], "event": ["relapse", "alive", "alive", "alive"]}
    settings = {"censored": "alive", "causes": ["relapse", "death"]}
    found = integrated_brier_score(y, first_cause([0.0] * 4, 3), [4, 0, 1], **settings)
    assert_allclose(found, [(1 / 8 + 3 / 4) / 4, 0])


def test_calibration_without_censoring_is_a_binomial_share_in_each_group():
    y, truth = population(np.random.default_rng(2), 400, np.array([1.0]))
    curve = calibration_curve(y, truth, [1], level=0.9).query("cause == 1")
    assert curve["group"].tolist() == [1, 2]
    for line, risk in zip(curve.itertuples(), np.unique(truth[:, 1, 0]), strict=True):
        members = y[truth[:, 1, 0] == risk]
        test = binomtest(int(((members["time"] <= 1) & (members["event"] == 1)).sum()), len(members))
        expected = [len(members), risk, test.statistic, *test.proportion_ci(0.9, "wilson")]
        assert_allclose([line.subjects, line.predicted, line.observed, line.lower, line.upper], expected)


def test_calibration_of_a_group_without_events_or_follow_up():
    y = {"time": [5, 5, 1, 1, 2, 5], "event": [0, 0, 0, 0, 1, 0]}
    curve = calibration_curve(y, first_cause([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], n_causes=1), [3], groups=3)
    assert_allclose(curve["observed"], [0, np.nan, 0.5])
    assert_allclose(curve["upper"][0], binomtest(0, 2).proportion_ci(method="wilson").high)


@pytest.mark.filterwarnings("ignore")
def test_hazardous_takes_our_predictions_unchanged():
    theirs = pytest.importorskip("hazardous.metrics")
    X, y = load_dataset("melanoma")
    times = np.array([1.0, 3.0, 5.0])
    predictions = Exponential().fit(X[["thickness"]], y).predict_cumulative_incidence(X, times)
    y = y.rename(columns={"time": "duration"})
    for cause in (1, 2):
        arguments = (y, y, predictions[:, cause], times, cause)
        # Their censoring curve is interpolated between its steps, so the scores are close and not equal.
        for found, ours in [
            (theirs.brier_score_incidence(*arguments), brier_score),
            (theirs.integrated_brier_score_incidence(*arguments), integrated_brier_score),
            (
                theirs.concordance_index_incidence(y, predictions[:, cause], y, "km", times, times, cause),
                concordance_index,
            ),
        ]:
            assert_allclose(found, ours(y, predictions, times)[cause - 1], rtol=0.01)
    assert np.isfinite(theirs.accuracy_in_time(y, predictions, times)[0]).all()
    assert np.isfinite(theirs.aj_calibration(y, times, predictions))


@pytest.mark.parametrize(
    ("metric", "predictions", "message"),
    [
        (brier_score, [0.1, 0.2], r"here \(2, 2, 1\), not \(2,\)"),
        (auc, first_cause([0.1, 0.2]), "causes=model.causes_"),
        (ipa, pd.DataFrame({"cause": ["a", "b"]}), "predict_cumulative_incidence"),
        (calibration_curve, first_cause([0.1, np.nan], n_causes=1), "finite"),
        (integrated_brier_score, first_cause([0.1, 0.2], n_causes=1), "two different times"),
    ],
)
def test_wrong_arguments_are_refused(metric, predictions, message):
    with pytest.raises(InputError, match=message):
        metric({"time": [1, 2], "event": [1, 0]}, predictions, [1])
