"""The short version of the joint-distribution test in experiments/calibration/racing.py."""

import pytest

from experiments.calibration.racing import LIMIT, Joint, z_scores
from racing.gibbs import joint
from racing.gibbs.sweep import Sweep
from riskrace.cohort import OUTCOME_KINDS


@pytest.mark.parametrize(
    ("shape", "method", "plateau", "options"),
    [
        ("per_subrisk", "inverse_gaussian", True, {"kinds": OUTCOME_KINDS, "pruned": True}),
        ("per_cause", "gamma_sum", False, {"separate": True}),
    ],
)
def test_sweep_keeps_the_joint_distribution(shape, method, plateau, options):
    scores = z_scores(Sweep(shape, method, plateau), chains=500, sweeps=30, **options)
    print(f"largest |z| of {len(scores)}: {scores.abs().max():.2f}")
    assert len(scores) >= 16
    assert (scores.abs() < LIMIT).all(), scores


def test_the_joint_moves_keep_the_joint_distribution():
    scores = z_scores(Joint("per_subrisk", True), chains=500, sweeps=20, kinds=OUTCOME_KINDS, pruned=True)
    print(f"largest |z| of {len(scores)}: {scores.abs().max():.2f}")
    assert (scores.abs() < LIMIT).all(), scores


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("_log_proposal", lambda real: lambda *arguments: 0 * real(*arguments)),
        ("_growth", lambda real: lambda size: 1 + 0 * size),
    ],
    ids=["redivide without its proposal ratio", "travel without its Jacobian"],
)
def test_a_broken_joint_move_is_caught(monkeypatch, name, fault):
    monkeypatch.setattr(joint, name, fault(getattr(joint, name)))
    broken = Joint("fixed", False, lambda *arguments: joint.joint_moves(*arguments))  # traced afresh
    assert z_scores(broken, chains=500, sweeps=20).abs().max() > LIMIT
