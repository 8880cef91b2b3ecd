"""The short version of the joint-distribution test in experiments/calibrate_racing.py."""

import pytest

from experiments.calibrate_racing import LIMIT, z_scores
from racing.gibbs.sweep import Sweep
from riskrace.cohort import OUTCOME_KINDS


@pytest.mark.parametrize(
    ("shape", "method", "plateau", "options"),
    [
        ("per_cause", "inverse_gaussian", False, {}),
        ("per_subrisk", "inverse_gaussian", True, {"kinds": OUTCOME_KINDS, "pruned": True}),
        ("shared", "gamma_sum", False, {"separate": True}),
    ],
)
def test_sweep_keeps_the_joint_distribution(shape, method, plateau, options):
    scores = z_scores(Sweep(shape, method, plateau), chains=500, sweeps=30, **options)
    print(f"largest |z| of {len(scores)}: {scores.abs().max():.2f}")
    assert len(scores) >= 16
    assert (scores.abs() < LIMIT).all(), scores
