"""Whole fits and the pruning rule. The fits have one size, and so one compilation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from racing.gibbs.pruning import Schedule, needed_subrisks, sample_chain
from racing.gibbs.schedule import run_schedule, sample
from racing.gibbs.state import State, prepare
from racing.gibbs.sweep import Draw, Sweep
from racing.model.likelihood import Racing
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.runtime.devices import make_key

SWEEP = Sweep("per_cause", "inverse_gaussian")
SCHEDULE = Schedule(max_subrisks=4, prune=True, warmup=100, draws=100, thin=1, chains=2)


def awkward_cohort():
    """More columns than rows, one that separates, two alike, a cause with no events, times of all sizes."""
    cause = np.arange(12) % 2
    design = np.random.default_rng(0).normal(size=(12, 14))
    design[:, 0], design[:, 1] = 2 * cause - 1, design[:, 2]
    return Cohort.of(design, np.geomspace(0.003, 30, 12), cause, 2)


def fit(seed, priors):
    return sample(make_key(seed), awkward_cohort(), priors, SWEEP, SCHEDULE)


@pytest.fixture(scope="module")
def samples():
    return fit(0, Priors())


def test_awkward_cohort_gives_finite_moving_chains(samples):
    assert np.isfinite(samples.log_likelihood).all()
    assert (np.diff(samples.racing.coefficients[:, :, 0, 0], axis=1) != 0).all()
    assert samples.racing.coefficients[:, :, 0, 0, 1].mean() > 0
    assert (samples.events.sum(-1) == [6, 0]).all()


def test_pruned_draws_are_compact_and_keep_a_last_subrisk(samples):
    kept = samples.info["subrisks"]
    assert kept[1] == 1
    assert samples.racing.shapes.shape == (2, 100, 2, kept[0])
    assert (np.isfinite(samples.racing.log_weights).sum(-1) == kept).all()


def test_the_seed_and_the_priors_decide_the_result(samples):
    np.testing.assert_array_equal(fit(0, Priors()).racing.coefficients, samples.racing.coefficients)
    assert (fit(1, Priors()).log_likelihood != samples.log_likelihood).any()
    np.testing.assert_allclose(
        fit(0, Priors(shape_median=1.0, shape_log_sd=0.01)).racing.shapes, 1, atol=0.06
    )


def test_chains_keep_equally_many_of_their_busiest_subrisks():
    events = np.array([[[0, 300, 1, 99], [0, 0, 0, 0]], [[397, 0, 3, 0], [0, 0, 0, 0]]], np.float32)
    needed = jax.jit(needed_subrisks)(np.repeat(events[:, None], 20, axis=1))
    assert needed.tolist() == [[[0, 1, 0, 1], [1, 0, 0, 0]], [[1, 0, 1, 0], [1, 0, 0, 0]]]


def test_a_whole_fit_traces_under_vmap():
    keys = jax.random.split(make_key(0), 3)
    cohorts = jax.tree.map(lambda leaf: np.stack([leaf] * 3), awkward_cohort())
    draws = jax.eval_shape(
        jax.vmap(lambda *both: sample_chain(*both, Priors(), SWEEP, SCHEDULE)), keys, cohorts
    )
    assert draws.racing.coefficients.shape == (3, 100, 2, 4, 15)


def count_sweeps(key, state, data):
    """A kernel under which the last two sub-risks win every event, and each coefficient counts the sweeps."""
    racing = replace(state.racing, coefficients=state.racing.coefficients + state.precisions)
    events = jnp.where(state.active & (racing.shapes > 2), 10 * racing.shapes, 0)
    return replace(state, racing=racing), Draw(racing, jnp.float32(racing.shapes.size), events)


def test_compaction_in_mid_run_shrinks_the_arrays_and_changes_no_draw(monkeypatch):
    numbers = np.float32([[[1, 2, 3, 4]]])
    racing = Racing(0 * numbers, 0 * numbers[..., None], numbers)
    states = State(
        racing, *[np.ones((1, 1), np.float32)] * 2, numbers[..., None], np.ones((1, 1), np.float32)
    )
    data = jax.jit(prepare, static_argnums=2)(awkward_cohort(), Priors(), 4)
    for worth, size in ((np.inf, 4), (0, 2)):
        monkeypatch.setattr("racing.gibbs.schedule._WORTH_COMPILING", worth)
        kept = run_schedule(
            count_sweeps, make_key(0)[None], states, data, SCHEDULE._replace(warmup=40, draws=2)
        )
        assert (kept.log_likelihood == size).all()
        assert kept.racing.coefficients[0, :, 0, :, 0].tolist() == [[41 * 3, 41 * 4], [42 * 3, 42 * 4]]
