"""The short version of the joint-distribution test in experiments/calibration/racing.py."""

import pytest

from experiments.calibration.racing import LIMIT, Travel, z_scores
from racing.gibbs import conjugate, early, levels, travel
from racing.gibbs.sweep import Sweep
from racing.mode import density
from riskrace.cohort import OUTCOME_KINDS


@pytest.mark.parametrize(
    ("shape", "method", "plateau", "options"),
    [
        (
            "per_subrisk",
            "inverse_gaussian",
            True,
            {"kinds": OUTCOME_KINDS, "pruned": True, "lifted": True, "grouped": True},
        ),
        ("per_subrisk", "inverse_gaussian", True, {"kinds": OUTCOME_KINDS, "pruned": True, "tuned": False}),
        ("per_cause", "gamma_sum", False, {"separate": True}),
    ],
)
def test_sweep_keeps_the_joint_distribution(shape, method, plateau, options):
    scores = z_scores(Sweep(shape, method, plateau), chains=500, sweeps=30, **options)
    print(f"largest |z| of {len(scores)}: {scores.abs().max():.2f}")
    assert len(scores) >= 16
    assert (scores.abs() < LIMIT).all(), scores


@pytest.mark.parametrize(("shape", "kinds"), [("per_subrisk", OUTCOME_KINDS), ("shared", ())])
def test_the_trajectories_keep_the_joint_distribution(shape, kinds):
    scores = z_scores(Travel(shape, True), chains=500, sweeps=20, kinds=kinds, pruned=True, lifted=True)
    print(f"largest |z| of {len(scores)}: {scores.abs().max():.2f}")
    assert (scores.abs() < LIMIT).all(), scores


def _always(real):
    return lambda *arguments: 100 + real(*arguments)


def _ratios_like_slopes(real):
    return property(lambda cause: real.fget(cause)[:1] * 2)


def _untied(real):
    return lambda *arguments: real(*arguments[:-1], 3 * arguments[-1])


def _late(real):
    return lambda race, depletion: real(race, 30 * depletion)


@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [
        (travel, "_energy_lost", _always),
        (density.Cause, "_slope_priors", _ratios_like_slopes),
        (conjugate, "_shrinkage", _untied),
        (early, "_first_time", _late),
    ],
    ids=["jumps always accepted", "the ratios' prior", "the spreads", "left-censored times"],
)
def test_a_broken_move_is_caught(monkeypatch, owner, name, fault):
    monkeypatch.setattr(owner, name, fault(getattr(owner, name)))
    broken = Travel("per_subrisk", False, lambda *arguments: travel.travel(*arguments))  # traced afresh
    scores = z_scores(broken, chains=500, sweeps=20, kinds=["interval"] * (owner is early), lifted=True)
    assert scores.abs().max() > LIMIT


def test_a_broken_move_of_the_random_effects_is_caught(monkeypatch):
    real = levels._moved
    monkeypatch.setattr(levels, "_moved", lambda *given: real(*given[:5], 4 * given[5], *given[6:]))
    assert (
        z_scores(Sweep("fixed", "inverse_gaussian"), chains=500, sweeps=20, grouped=True).abs().max() > LIMIT
    )
