"""The short versions of the calibration experiments, and the agreement of the two kinds of estimate."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from experiments.calibration.hcrm import LIMIT, z_scores
from experiments.calibration.hcrm_updates import UPDATES, drifts
from riskrace.curves import select
from riskrace.data.design.matrix import Design
from riskrace.estimator.model import computing

ROW = np.array([[0.6]])


@pytest.mark.parametrize("case", ["default", "independent", "gamma", "stable"])
def test_posterior_means_match_enumeration(fitted, case):
    scores = z_scores(fitted(case), points=128)
    assert len(scores) == 14
    assert (scores.abs() < LIMIT).all(), scores


@pytest.mark.parametrize("case", ["default", "independent"])
def test_the_blocked_sampler_matches_enumeration_with_a_hidden_time(fitted, case):
    scores = z_scores(fitted(case, sampler="blocked", cells=32, draws=600, thin=1), points=64)
    assert len(scores) == 9
    assert (scores.abs() < LIMIT).all(), scores


@pytest.mark.parametrize("sampler", UPDATES)
def test_each_update_alone_keeps_the_posterior_and_is_caught_if_broken(sampler):
    scores = drifts(sampler, 512)
    assert (scores["as it is"] < LIMIT).all() and (scores["broken"] > LIMIT).all(), scores


def test_a_fit_that_runs_out_of_room_grows_and_stays_exact(fitted):
    model = fitted("default", capacity=4)
    assert model.fit_.info["capacity"] == 8
    assert model.predictor_.locations().max() == 4
    scores = z_scores(model, points=128)
    assert (scores.abs() < LIMIT).all(), scores


@pytest.mark.parametrize("case", ["default", "independent", "gamma", "stable"])
@pytest.mark.parametrize("time", [0.25, 1.2, 3.0])
def test_averages_over_drawn_measures_match_the_closed_forms(fitted, case, time):
    model, times = fitted(case), np.array([time])
    with computing(model):
        draws = model.predictor_.curves(Design(ROW), times, np.arange(model.fit_.draws))
        point = model.predictor_.curves(Design(ROW), times, None)
    for kind in ("survival", "cif", "incidence"):
        # Given the latent states, which both sides share, the draws are independent.
        values = np.asarray(select(draws, kind), float)
        error = values.std(axis=0) / np.sqrt(len(values))
        assert (np.abs(values.mean(axis=0) - select(point, kind)[0]) < LIMIT * error).all(), kind


def test_cumulative_incidence_is_the_integral_of_incidence(fitted):
    model = fitted("default")
    times = np.linspace(0, 3, 6001)
    with computing(model):
        draws = model.predictor_.curves(Design(ROW), times, np.arange(0, 4000, 100))
    integral = cumulative_trapezoid(select(draws, "incidence").mean(axis=0), times, initial=0)
    np.testing.assert_allclose(draws.cif.mean(axis=0), integral, atol=3e-4)
    np.testing.assert_allclose(draws.cif.sum(axis=2) + draws.survival, 1, atol=1e-5)
    assert np.diff(draws.cif).min() > -1e-6
