"""The likelihood of events at hidden times, against a dense Simpson rule in float64."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson

from racing.draws import race_curves
from racing.gibbs.hidden_times import slice_times
from racing.gibbs.state import initial_state, prepare
from racing.model.likelihood import Racing, candidate_causes, log_likelihood, winner_probabilities
from racing.priors import Priors
from riskrace.cohort import OUTCOME_KINDS, UNKNOWN_CAUSE, Cohort
from riskrace.runtime.devices import make_key

#: Entry, lower and upper bound: left-censored, narrow, wide and endless windows, with and without late entry.
WINDOWS = [(0, 0, 0.05), (0, 0, 1), (0, 0, 1e4), (0, 0.5, 2), (0, 1, 1 + 2**-14), (0, 0, np.inf)]
WINDOWS += [(0.25, 0.25, 1.5), (0.25, 1, 3), (0.5, 0.5, np.inf), (0.25, 0.75, np.inf)]


def random_model(seed, steepest=20):
    rng = np.random.default_rng(seed)
    shapes = np.exp(rng.uniform(np.log(0.2), np.log(steepest), (2, 3)))
    shapes.flat[seed % 6] = steepest
    log_weights = rng.normal(-1, 1.5, (2, 3))
    log_weights[1, 2] = -np.inf if seed % 2 else -30
    coefficients = rng.normal(size=(2, 3, 2)) * np.maximum(shapes / 2, 1)[..., None]
    return Racing(*map(np.float32, (log_weights, coefficients, shapes)))


def windows(extra=()):
    rows = [(*window, cause) for window in WINDOWS for cause in (1, 2, UNKNOWN_CAUSE)] + list(extra)
    entry, time, upper, cause = np.array(rows).T
    design = np.linspace(-1, 1, len(rows))[:, None]
    return Cohort.of(design, time, cause, 2, entry=entry, upper=upper, kinds=frozenset(OUTCOME_KINDS))


def reference(racing, cohort):
    """The probability that each sub-risk fires first, within each row's window."""
    log_r, beta, a = (np.float64(leaf).reshape(6, -1) for leaf in jax.tree.leaves(racing))
    result = []
    for x, entry, start, upper in np.float64(
        [cohort.design[:, 0], cohort.entry, cohort.time, cohort.upper]
    ).T:
        grid = np.linspace(-6, min(np.arcsinh(np.log(upper - start)), 9), 6001)
        log_wait = np.sinh(grid)
        with np.errstate(divide="ignore"):
            log_time = np.logaddexp(np.log(start), log_wait)
            span = np.logaddexp(0, np.logaddexp(np.log(start - entry), log_wait) - np.log(entry))
        eta = beta[:, :1] + beta[:, 1:] * x
        growth = np.logaddexp(0, eta + a * log_time + np.log(-np.expm1(-a * span)))
        log_density = log_r + np.log(a) + eta + (a - 1) * log_time - growth - (np.exp(log_r) * growth).sum(0)
        result.append(simpson(np.exp(log_density + log_wait) * np.cosh(grid), x=grid).reshape(2, 3))
    cause = np.asarray(cohort.cause)[:, None, None]
    return np.array(result) * ((cause == np.array([[[1], [2]]])) | (cause == UNKNOWN_CAUSE))


@jax.jit
def value_and_gradient(racing, cohort):
    values, pull_back = jax.vjp(lambda racing: log_likelihood(racing, cohort), racing)
    return values, pull_back(cohort.weight)[0]


@pytest.mark.parametrize("seed", range(8))
def test_windows_match_a_dense_rule_for_shapes_up_to_20(seed):
    racing, cohort = random_model(seed), windows()
    expected = np.log(reference(racing, cohort).sum((1, 2)))
    found, gradient = value_and_gradient(racing, cohort.padded(40))
    np.testing.assert_allclose(found[:30], expected, atol=1e-3, rtol=1e-5)
    assert not np.any(found[30:])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_gradient_is_that_of_the_dense_rule():
    racing, cohort = random_model(0), windows()
    gradient = value_and_gradient(racing, cohort.padded(40))[1]
    rng = np.random.default_rng(0)
    for name in ("log_weights", "coefficients", "shapes"):
        value = np.float64(getattr(racing, name))
        step = 1e-5 * rng.normal(size=value.shape)
        up, down = (
            np.log(reference(replace(racing, **{name: value + sign * step}), cohort).sum((1, 2))).sum()
            for sign in (1, -1)
        )
        assert (getattr(gradient, name) * step).sum() == pytest.approx((up - down) / 2, rel=3e-3)


def test_an_event_far_too_early_for_float32_keeps_its_likelihood_and_gradient():
    """With all shapes 20 and rates of 1, a cause's risk by t is 3 t^20, here 3e-80."""
    racing = Racing(*map(np.float32, (np.zeros((2, 3)), np.zeros((2, 3, 2)), np.full((2, 3), 20))))
    cohort = windows([(0, 0, 1e-4, 1)]).take(slice(30, None)).padded(40)
    found, gradient = value_and_gradient(racing, cohort)
    assert found[0] == pytest.approx(np.log(3e-80), rel=1e-6)
    np.testing.assert_allclose(gradient.shapes, [[np.log(1e-4) / 3] * 3, [0] * 3], atol=1e-4)


def test_winner_probabilities_divide_each_event():
    racing, cohort = random_model(1), windows([(0, 1, 1, 1), (0, 1, np.inf, 0)])
    found = np.moveaxis(jax.jit(winner_probabilities)(racing, cohort), -1, 0)
    narrow = replace(cohort, upper=cohort.upper.at[30].add(2**-16)).take(slice(31))
    expected = reference(racing, narrow)
    np.testing.assert_allclose(found[:31], expected / expected.sum((1, 2), keepdims=True), atol=2e-3)
    assert not found[31].any()


def test_imputed_times_forget_their_start_and_follow_their_conditional_law():
    racing, cohort, chains = random_model(3), windows(), 1000

    @jax.jit
    @jax.vmap
    def log_times(key):
        data = prepare(cohort, Priors(), 3)

        def step(state, key):
            state, completed = slice_times(key, state, data)
            return state, completed.period.log_time

        state = replace(initial_state(key, data, 3), racing=racing)
        return jax.lax.scan(step, state, jax.random.split(key, 40))[1][-1]

    drawn = np.float64(log_times(jax.random.split(make_key(0), chains)))
    wide = np.flatnonzero(cohort.upper - cohort.time > 0.01)
    whole = reference(racing, cohort.take(wide)).sum((1, 2))
    for level in (0.1, 0.5, 0.9):
        part = replace(cohort, upper=np.exp(np.quantile(drawn, level, axis=0))).take(wide)
        error = np.sqrt(level * (1 - level) / chains)
        np.testing.assert_allclose(reference(racing, part).sum((1, 2)) / whole, level, atol=4 * error)


def test_one_cause_has_the_closed_form_of_burrs_law():
    time, upper = np.array([0, 0.5, 0, 2]), np.array([0.7, 0.9, np.inf, 2])
    cohort = Cohort.of(np.zeros((4, 0)), time, [1] * 4, 1, upper=upper, kinds=frozenset({"interval"}))
    racing = Racing(np.log([[0.3]]), np.full((1, 1, 1), 20 * np.log(1.25)), np.full((1, 1), 20.0))
    law = stats.burr12(20, 0.3, scale=0.8)
    expected = np.r_[(law.sf(time) - law.sf(upper))[:3], law.pdf(2)]
    np.testing.assert_allclose(jax.jit(log_likelihood)(racing, cohort), np.log(expected), atol=1e-5)


def test_merging_joins_only_adjacent_rows_of_a_subject_with_equal_covariates():
    rows = [  # subject, entry, time, cause, covariate
        (0, 1, 2, 0, 5),
        (1, 0, 1, 0, 5),
        (0, 2, 3, 1, 5),
        (0, 0, 1, 0, 5),
        (1, 1, 2, 0, 6),
        (1, 3, 4, 0, 6),
        (2, 4, 5, 1, 6),
    ]
    subject, entry, time, cause, x = np.array(rows).T
    kinds = frozenset({"delayed_entry", "time_varying"})
    cohort = Cohort.of(x[:, None], time, cause, 1, entry=entry, subject=subject, kinds=kinds)
    merged, kept = cohort.merged()
    assert kept.tolist() == [1, 2, 4, 5, 6]
    assert (merged.entry.tolist(), merged.time.tolist()) == ([0, 0, 1, 3, 4], [1, 3, 2, 4, 5])
    assert merged.kinds == kinds
    assert cohort.take(np.array([0, 2, 3])).merged()[0].kinds == frozenset()


@pytest.mark.parametrize("sharpness", [None, np.float32([[1] * 3, [12] * 3]), np.float32([[2] * 3, [1] * 3])])
def test_windows_under_ceilings_add_up_to_the_incidences(sharpness):
    """The curves come from another rule, which test_curves holds to scipy's."""
    racing = replace(random_model(2, steepest=5), log_ceilings=np.log(np.float32([[0.8] * 3, [4] * 3])))
    racing, cohort = replace(racing, sharpness=sharpness), windows()
    ends = np.stack([cohort.time, np.minimum(cohort.upper, 1e9)], axis=1)
    with jax.enable_x64():
        cif = race_curves(
            jax.tree.map(lambda leaf: leaf[None], racing), cohort.design, ends, cohort.entry
        ).cif
    gains = (np.diff(cif[0])[..., 0] * np.transpose(candidate_causes(cohort))).sum(axis=1)
    np.testing.assert_allclose(jax.jit(log_likelihood)(racing, cohort), np.log(gains), atol=1e-3)
