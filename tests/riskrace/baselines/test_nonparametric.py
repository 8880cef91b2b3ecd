"""Aalen-Johansen against R's survival package, hand calculations and a numerical jackknife."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import riskrace
from riskrace.baselines import AalenJohansen, aalen_johansen, aalen_johansen_se
from riskrace.data.bundled import load_dataset
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.errors import InputError
from riskrace.notices import Notice, collect_notices


def outcomes_of(**columns):
    with collect_notices():
        return validate_outcomes(columns)


def test_melanoma_matches_survfit():
    # summary(survfit(Surv(time, factor(event, 0:2)) ~ 1), times = c(1, 10)) in survival 3.5-3
    outcomes = validate_outcomes(load_dataset("melanoma")[1])
    estimates = [[0.946124125, 0.555335427], [0.029413185, 0.338717509], [0.024462690, 0.105947064]]
    errors = [[0.015800887, 0.047293953], [0.011829961, 0.040836008], [0.010805597, 0.031868200]]
    assert_allclose(aalen_johansen(outcomes, [1, 10]), estimates, rtol=0, atol=1e-8)
    assert_allclose(aalen_johansen_se(outcomes, [1, 10]), errors, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["melanoma", "mgus2", "ebmt", "ebmt_complete", "abortion"])
def test_matches_every_curve_from_r(public_data, name):
    """mgus2 has many ties, and abortion has delayed entry too."""
    reference = json.loads(public_data("reference.json").read_text())[name]
    frame = pd.read_csv(public_data(reference["file"])).dropna(subset=reference.get("covariates", []))
    if name == "abortion":
        groups = {"all": frame, **dict(iter(frame.groupby("group")))}
        cases = [(groups[group], curves) for group, curves in reference["aalen_johansen"].items()]
    else:
        cases = [(frame, reference["aalen_johansen_survfit"])]
    for rows, curves in cases:
        outcomes = outcomes_of(**rows.filter(["entry", "time", "event"]))
        for function, key in ((aalen_johansen, "cif"), (aalen_johansen_se, "se")):
            expected = [curves[f"cause_{cause}"][key] for cause in outcomes.causes]
            assert_allclose(function(outcomes, reference["horizons"])[1:], expected, rtol=0, atol=1e-9)


def test_at_a_tie_the_censored_are_at_risk_and_the_entering_are_not():
    outcomes = outcomes_of(entry=[0, 0, 0, 0, 2], time=[2, 2, 2, 3, 3], event=[1, 2, 0, 1, 0])
    expected = [[1 / 4, 1, 1 / 2, 1 / 4, 1], [1 / 2, 0, 1 / 4, 1 / 2, 0], [1 / 4, 0, 1 / 4, 1 / 4, 0]]
    assert_allclose(aalen_johansen(outcomes, [99, 0, 2, 3, 1.9]), expected)


def test_splitting_subjects_into_rows_changes_nothing():
    rng = np.random.default_rng(0)
    time, event, ids = rng.integers(2, 9, 60), rng.integers(0, 3, 60), np.arange(60)
    cut = rng.integers(1, time)
    whole = outcomes_of(time=time, event=event)
    split = outcomes_of(
        id=np.r_[ids, ids], entry=np.r_[cut, 0 * cut], time=np.r_[time, cut], event=np.r_[event, 0 * event]
    )
    for function in (aalen_johansen, aalen_johansen_se):
        assert_allclose(function(split, range(10)), function(whole, range(10)), atol=1e-12)


def test_standard_errors_are_the_derivatives_by_each_rows_weight():
    """The last subject at risk has an event here, which empties the risk set."""
    entry, time = np.array([0, 0, 0, 1, 2, 0, 3, 0]), np.array([1, 2, 2, 4, 4, 3, 5, 6])
    event = np.array([1, 2, 0, 1, 2, 0, 1, 2])

    def weighted(weights):
        state, states = np.array([1.0, 0, 0]), []
        for now in range(1, 7):
            ending = [weights[(time == now) & (event == cause)].sum() for cause in (1, 2)]
            moved = state[0] * np.array(ending) / weights[(entry < now) & (now <= time)].sum()
            state = state + np.r_[-moved.sum(), moved]
            states.append(state)
        return np.transpose(states)

    slopes = [(weighted(1 + step) - weighted(1 - step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    errors = aalen_johansen_se(outcomes_of(entry=entry, time=time, event=event), range(1, 7))
    assert_allclose(errors, np.linalg.norm(slopes, axis=0), atol=1e-8)


def test_inexact_outcomes_are_approximated_with_a_notice():
    nan = np.nan
    outcomes = outcomes_of(time=[1, 2, 4, 5, nan], upper=[nan, 4, nan, nan, nan], event=[1, 2, nan, 1, 2])
    with pytest.warns(Notice, match="midpoint.*unknown cause.*unknown time"):
        curves = aalen_johansen(outcomes, [2.9, 3, 4])
    assert_allclose(curves, np.array([[3, 2, 1], [1, 1, 1 + 2 / 3], [0, 1, 1 + 1 / 3]]) / 4)


def test_a_fold_without_events_has_no_risk():
    outcomes = outcomes_of(time=[1, 2, 3], event=[0, 0, 1]).take(np.array([0, 1]))
    assert aalen_johansen(outcomes, [1.5]).tolist() == [[1], [0]]
    assert aalen_johansen_se(outcomes, [1.5]).tolist() == [[0], [0]]


def test_a_negative_horizon_is_refused():
    with pytest.raises(InputError, match="not negative"):
        aalen_johansen(outcomes_of(time=[1, 2], event=[1, 0]), [-1])


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_estimator_counts_events_tied_with_a_horizon_and_ignores_covariates(precision):
    X, y = load_dataset("mgus2")
    model, times = AalenJohansen(precision=precision).fit(X, y), np.arange(0, 400, 7)
    found = model.predict_cumulative_incidence(np.zeros((2, 3)), times)
    assert_allclose(found, np.tile(aalen_johansen(y, times), (2, 1, 1)), atol=1e-12)
    assert_allclose(model.summary()["sd"], aalen_johansen_se(y, model.default_times_)[1:].ravel())
    assert not model.notices_


@pytest.mark.parametrize("size", [300, 20_000])
def test_the_bands_are_as_wide_as_the_standard_errors_say(size):
    """The larger cohort has more event times than knots. The hazards are 1 and 2."""
    rng, times = np.random.default_rng(0), [0.1, 0.3, 0.6]
    entry = rng.uniform(0, 0.2, size) * (rng.random(size) < 0.5)
    latent = rng.exponential([1, 1, 0.5], (size, 3))
    y = {"entry": entry, "time": entry + latent.min(axis=1), "event": latent.argmin(axis=1)}
    model = AalenJohansen(draws=4000).fit(None, y)
    bands = model.predict_curves(None, times)
    assert_allclose(
        (bands["upper"] - bands["lower"]) / 3.92, aalen_johansen_se(y, times)[1:].ravel(), rtol=0.07
    )
    hazards = model.predict_curves(None, times, "hazard")
    assert (abs(hazards["hazard"] - hazards["cause"]) < hazards["upper"] - hazards["lower"]).all()


def test_the_model_runs_from_a_config_and_loads_again(tmp_path):
    result = riskrace.run({"model": "aalen_johansen", "predict.times": [10], "output": tmp_path / "out"})
    assert_allclose(result.predictions["cif"], [0.338717509, 0.105947064] * 205, atol=1e-8)
    assert "report.html" in result.summary["files"]
    again = riskrace.load(result.output).predict_curves(np.zeros((205, 1)), [10])
    pd.testing.assert_frame_equal(again, result.predictions)
