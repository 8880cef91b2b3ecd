"""The racing posterior as the optimiser sees it: its prior, its gradients, and its step on accelerators."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from racing import DelegateRacing
from racing.map.problem import RacingProblem
from racing.map.score import score_surrogate
from racing.model.likelihood import Racing
from racing.priors import Priors
from riskrace.baselines import aalen_johansen, aalen_johansen_se
from riskrace.cohort import Cohort
from riskrace.optimise.problem import Point
from riskrace.optimise.steps import StepRange, Walk, advance
from riskrace.runtime.devices import make_key
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches

ACTIVE = np.array([[True, True, False], [True, True, True]])


@pytest.fixture(scope="module")
def cohort():
    """Each cause, censoring, an unknown cause and delayed entry; then an interval and an unknown time."""
    return Cohort.of(
        np.random.default_rng(0).normal(size=(8, 2)),
        [0.5, 1.5, 1.0, 0.8, 2.0, 1.2, 0.4, 0.0],
        [1, 2, 0, -1, 1, 0, 2, 1],
        2,
        entry=[0, 0, 0, 0, 0.7, 0.9, 0.1, 0],
        upper=[0.5, 1.5, np.inf, 0.8, 2.0, np.inf, 0.9, np.inf],
        kinds=frozenset({"delayed_entry", "unknown_cause", "interval", "unknown_time"}),
    )


def point_of(problem, cohort, seed):
    values = problem.start(np.random.default_rng(seed), cohort).values
    values[:6] = np.random.default_rng(seed).normal(-0.5, 0.5, 6)
    return Point(values, ACTIVE)


@partial(jax.jit, static_argnums=0)
def gradients(method, problem, values, rows, *keys):
    def mean(values, *key):
        return getattr(problem, method)(Point(values, ACTIVE), rows, *key).mean()

    return jax.lax.map(partial(jax.grad(mean), values), *keys) if keys else jax.grad(mean)(values)


def score_errors(cohort, proposal, particles):
    """How many standard errors the mean score gradient is from the exact one, for each row with a time."""
    exact = RacingProblem.of(cohort, Priors(), 3, "per_subrisk")
    score = replace(exact, proposal=proposal, particles=particles)
    values, errors = point_of(exact, cohort, 1).values, []
    seen = replace(jax.device_get(cohort), kinds=frozenset({"delayed_entry", "unknown_cause"}))
    for row in range(6):
        rows, keys = seen.take(np.full(64, row)), jax.random.split(make_key(row), 100)
        drawn = np.asarray(gradients("surrogate", score, values, rows, keys), float)
        assert not drawn[:, ~exact.free(ACTIVE)].any()
        bias = drawn.mean(axis=0) - np.asarray(gradients("log_likelihood", exact, values, rows))
        errors.append(bias / (drawn.std(axis=0) / len(drawn) ** 0.5 + 1e-6))
    return np.abs(errors)


def test_the_conditional_score_averages_to_the_exact_gradient(cohort):
    assert score_errors(cohort, "conditional", 2).max() < 4.5


def test_a_censored_rows_score_in_the_weights_has_no_noise(cohort):
    """Without the control variate, its variance in log r would be r^2 trigamma(r), which is over 1."""
    exact = RacingProblem.of(cohort, Priors(), 3, "per_subrisk")
    values, keys = point_of(exact, cohort, 1).values, jax.random.split(make_key(0), 20)
    seen = replace(jax.device_get(cohort), kinds=frozenset({"delayed_entry"}))
    row = seen.take(np.flatnonzero(seen.cause == 0)[:1])
    drawn = gradients("surrogate", replace(exact, proposal="conditional", particles=1), values, row, keys)
    errors = np.abs(drawn - gradients("log_likelihood", exact, values, row)[None])
    assert errors[:, : ACTIVE.size].max() < 1e-4 < errors.max()


@pytest.mark.parametrize("log_weight", [0.0, 15.0, 40.0])
def test_the_score_in_a_huge_weight_keeps_its_digits(log_weight):
    """An event at time 1 has the log-likelihood log r - r softplus(psi), and more that is free of r."""
    rows = Cohort.of(np.zeros((20_000, 0)), np.ones(20_000), np.ones(20_000, int), 1)

    def mean(log_weights):
        racing = Racing(log_weights, jnp.full((1, 1, 1), -log_weight - 1), jnp.ones((1, 1)))
        return score_surrogate(make_key(0), racing, rows, "conditional", 1).mean()

    expected = 1 - np.exp(log_weight) * np.log1p(np.exp(-log_weight - 1))
    assert jax.grad(mean)(jnp.full((1, 1), log_weight)).item() == pytest.approx(expected, abs=0.03)


def test_the_prior_proposal_is_biased(cohort):
    assert score_errors(cohort, "prior", 2).max(axis=1).min() > 8


def test_the_prior_is_the_hierarchy_with_its_precisions_and_rates_integrated_out(cohort):
    priors = Priors(
        intercept_mean=0.3,
        precision_shape=3.0,
        precision_rate=0.7,
        mass_rate=0.8,
        intercept_sd=2.0,
        rate_shape=2.0,
        rate_rate=1.0,
    )
    problem = RacingProblem.of(cohort, priors, 3, "per_subrisk")

    def by_scipy(point):
        racing, total = problem.racing(point, np), 0.0
        for cause, kept in enumerate(ACTIVE):
            weights, coefficients = np.exp(racing.log_weights[cause, kept]), racing.coefficients[cause, kept]

            def joint(rate, weights=weights):
                given = stats.gamma.pdf(weights, 2 / 0.8 / 3, scale=1 / rate) * weights
                return given.prod() * stats.gamma.pdf(rate, 2)

            total += np.log(integrate.fixed_quad(np.vectorize(joint), 0, 25, n=60)[0])
            total += stats.norm.logpdf(coefficients[:, 0], 0.3, 2).sum()
            scale = 0.7 / 3 * (0.5 + 0.5 * np.eye(kept.sum()))
            total += stats.multivariate_t.logpdf(coefficients[:, 1:].T, shape=scale, df=6).sum()
            total += stats.norm.logpdf(np.log(racing.shapes[cause, kept]), np.log(1.2), 0.6).sum()
        return total

    first, second = (point_of(problem, cohort, seed) for seed in (1, 2))
    ours = jax.jit(lambda point: problem.log_prior(point))
    assert float(ours(first) - ours(second)) == pytest.approx(by_scipy(first) - by_scipy(second), abs=1e-3)


def test_the_step_lowers_for_accelerators(cohort):
    problem = RacingProblem.of(cohort, Priors(), 3, "per_cause", proposal="conditional")
    values = problem.start(np.random.default_rng(0), cohort).values
    with Batches.of(cohort, 4, hosts.mesh("cpu"), 0) as batches:
        arguments = (
            batches.block(0),
            problem,
            ACTIVE,
            Walk.at(values),
            StepRange(0, 5, 0, 2, 0.01, 0.5, 0),
        )
        leaves, structure = jax.tree.flatten(arguments)

        def step(*leaves):
            return advance(batches.mesh, batches.packing, *structure.unflatten(leaves)).values

        exported = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(*leaves)
    assert exported.platforms == ("cuda", "tpu") and "custom_call @lapack" not in exported.mlir_module()
    assert "all_reduce" in exported.mlir_module()


@pytest.fixture(scope="module")
def cured():
    """Three in ten can fail, at rate 1. All fits to it have counts, and so share their programs."""
    random = np.random.default_rng(0)
    waits = np.where(random.random(600) < 0.3, random.exponential(size=600), np.inf)
    ends = random.uniform(0, 40, 600)
    return pd.DataFrame({"time": np.minimum(waits, ends), "event": (waits < ends) * 1, "count": 1})


def risks_of(y, times):
    return DelegateRacing(inference="map", max_subrisks=1).fit(None, y).predict_curves(None, times)


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
class TestFits:
    def test_the_mode_follows_a_plateau_with_binomial_bands(self, cured):
        risks = risks_of(cured, [1, 5, 35])
        assert risks["cif"].tolist() == pytest.approx(aalen_johansen(cured, [1, 5, 35])[1], abs=0.015)
        assert (risks["upper"] - risks["lower"])[2] == pytest.approx(3.92 * (0.21 / 600) ** 0.5, rel=0.2)

    def test_counts_narrow_the_bands_and_the_scale_of_weights_does_not(self, cured):
        tables = cured, cured.assign(count=100), cured.assign(weight=100.0)
        plain, counted, weighted = (np.ptp(risks_of(y, [1])[["lower", "upper"]].to_numpy()) for y in tables)
        assert weighted == pytest.approx(plain, rel=0.01) and counted == pytest.approx(plain / 10, rel=0.2)

    def test_unequal_weights_give_the_bands_of_the_weighted_estimate(self, cured):
        y = cured.assign(weight=np.where(cured["event"], 0.2, 1.0))
        [risk] = risks_of(y, [5]).itertuples()
        assert risk.cif == pytest.approx(aalen_johansen(y, [5])[1, 0], abs=0.005)
        assert risk.upper - risk.lower == pytest.approx(3.92 * aalen_johansen_se(y, [5])[1, 0], rel=0.2)
