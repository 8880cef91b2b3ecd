"""The Brier score and its censoring weights, against R's riskRegression and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from riskrace.baselines import aalen_johansen
from riskrace.data.outcomes import validate_outcomes
from riskrace.errors import InputError
from riskrace.metrics.brier import brier_score
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import LifeTable


def outcomes_of(**columns):
    return validate_outcomes(pd.DataFrame(columns))


@pytest.mark.parametrize("name", ["melanoma", "mgus2"])
def test_scores_of_cox_predictions_match_r(public_data, name):
    reference = json.loads(public_data("reference.json").read_text())[name]
    frame, times = pd.read_csv(public_data(reference["scores"]["predictions"])), reference["horizons"]
    outcomes = validate_outcomes(frame[["time", "event"]])
    for cause in (1, 2):
        expected = reference["scores"][f"cause_{cause}"]
        cox = frame[[f"cif{cause}_t{time}" for time in times]]
        null = np.tile(aalen_johansen(outcomes, times)[cause], (len(frame), 1))
        assert_allclose(brier_score(outcomes, cox, times, cause), expected["brier"], rtol=0, atol=1e-8)
        assert_allclose(
            brier_score(outcomes, null, times, cause), expected["brier_null_model"], rtol=0, atol=1e-8
        )


@pytest.mark.parametrize("name", ["bmt", "follic", "hd"])
def test_cross_validated_aalen_johansen_matches_r(public_data, name):
    reference = json.loads(public_data("cv_reference.json").read_text())["datasets"][name]
    frame, times = pd.read_csv(public_data(reference["file"])), reference["horizons"]
    outcomes, folds = validate_outcomes(frame[["time", "event"]]), frame["fold"].to_numpy()
    risks = np.array(
        [aalen_johansen(outcomes.take(np.flatnonzero(folds != fold)), times) for fold in range(5)]
    )
    for cause in (1, 2):
        expected = reference["brier"][f"cause_{cause}"]["aalen_johansen"]
        assert_allclose(brier_score(outcomes, risks[folds, cause], times, cause), expected, rtol=0, atol=1e-9)


def test_at_a_tie_events_come_before_censoring():
    # G(2-) = 1 and G(2) = 2/3, since the event at 2 has left the censoring's risk set.
    outcomes = outcomes_of(time=[1, 2, 2, 3, 4], event=[2, 1, 0, 1, 0])
    weights, left = CensoringWeights.of(LifeTable.of(outcomes)).at(np.array([2.0]))
    assert_allclose(5 * weights[:, 0], [1, 1, 0, 1.5, 1.5])
    assert left[:, 0].tolist() == [True, True, True, False, False]
    score = brier_score(outcomes, np.c_[[0.1, 0.6, 0.9, 0.3, 0.2]], [2], 1)
    assert_allclose(score, (0.1**2 + 0.4**2 + 1.5 * 0.3**2 + 1.5 * 0.2**2) / 5)


def test_weights_undo_censoring_and_delayed_entry():
    """The true risk is scored on what is seen of a population, and the whole population gives the answer."""
    rng, size, times = np.random.default_rng(1), 4000, np.array([0.5, 1.5])
    errors = []
    for _ in range(20):
        rate = rng.choice([0.2, 2.0], size)
        time = rng.exponential(1 / (rate + 0.3))
        cause = np.where(rng.random(size) < rate / (rate + 0.3), 1, 2)
        risk = (rate / (rate + 0.3))[:, None] * -np.expm1(-np.outer(rate + 0.3, times))
        entry, censoring = np.maximum(rng.uniform(-0.5, 1.5, size), 0), rng.exponential(3, size)
        exits = np.minimum(time, censoring)
        seen = entry < exits
        outcomes = outcomes_of(entry=entry[seen], time=exits[seen], event=(cause * (time < censoring))[seen])
        errors.append(brier_score(outcomes, risk[seen], times, 1) - (risk * (1 - risk)).mean(axis=0))
    assert (np.abs(np.mean(errors, axis=0)) < 4 * np.std(errors, axis=0, ddof=1) / np.sqrt(20)).all()


def test_a_subject_is_judged_once_on_its_first_row():
    whole = outcomes_of(time=[3, 4, 2], event=[1, 0, 1])
    split = outcomes_of(
        id=[7, 7, 8, 8, 9], entry=[1, 0, 0, 2, 0], time=[3, 1, 2, 4, 2], event=[1, 0, 0, 0, 1]
    )
    times = [1, 2, 3]
    expected = brier_score(whole, np.tile([[0.7], [0.2], [0.5]], 3), times, 1)
    assert_allclose(brier_score(split, np.tile([[0], [0.7], [0.2], [1], [0.5]], 3), times, 1), expected)


def test_beyond_follow_up_the_score_exists_only_if_everyone_has_had_an_event():
    risk = np.full((3, 3), 0.25)
    ended = brier_score(outcomes_of(time=[1, 2, 3], event=[2, 0, 1]), risk, [0, 3, 50], 1)
    assert_allclose(ended, [0.25**2, *2 * [0.25**2 / 3 + 0.75**2 * 2 / 3]])
    lost = brier_score(outcomes_of(time=[1, 2, 3], event=[2, 1, 0]), risk, [2.5, 3, 50], 1)
    assert np.isnan(lost).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("risk", "cause", "message"),
    [([0.1, 0.2], 1, "one column for each time"), ([[0.1], [np.nan]], 1, "finite"), ([[0], [1]], 0, "cause")],
)
def test_wrong_arguments_are_refused(risk, cause, message):
    with pytest.raises(InputError, match=message):
        brier_score(outcomes_of(time=[1, 2], event=[1, 0]), risk, [1], cause)
