"""Normal draws around a mode, on posteriors that are known in closed form."""

import numpy as np
import pytest

from riskrace.optimise.laplace import normal_steps

BOTH = np.ones(2, bool)


def test_draws_stay_on_a_ridge_that_bends():
    """The data know a + b^2 to within 0.01. Undamped draws of b have the prior's deviation, 1."""

    def log_posterior(steps):
        return -((steps[:, 0] + steps[:, 1] ** 2) ** 2) * 1e4 / 2 - steps[:, 1] ** 2 / 2

    a, b = normal_steps(np.diag([1e4, 1.0]), BOTH, log_posterior, 4000, np.random.default_rng(0)).T
    assert 0.01 < np.sqrt(np.mean((a + b**2) ** 2)) < 0.02


def test_directions_that_only_the_prior_knows_do_not_hide_a_ridge():
    def log_likelihood(steps):
        return -((steps[:, 0] + steps[:, 1] ** 2) ** 2) * 1e4 / 2

    curvature, random = np.diag([1e4] + [0.0] * 99), np.random.default_rng(0)
    a, b, *_ = normal_steps(curvature, np.ones(100, bool), log_likelihood, 4000, random, prior=np.eye(100)).T
    assert 0.01 < np.sqrt(np.mean((a + b**2) ** 2)) < 0.02


def test_an_excess_in_the_variance_of_the_score_gives_the_sandwich():
    curvature, excess = np.array([[40.0, 10], [10, 20]]), np.array([[60.0, -5], [-5, -8]])

    def log_posterior(steps):
        return -(steps @ curvature * steps).sum(axis=1) / 2

    steps = normal_steps(curvature, BOTH, log_posterior, 100_000, np.random.default_rng(0), excess)
    bread = np.linalg.inv(curvature)
    assert np.cov(steps.T) == pytest.approx(bread @ (curvature + excess) @ bread, rel=0.03)
