"""The classifier as a problem for the optimiser of ``inference=map``."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float, PRNGKeyArray

from racing.classifier.model import draw_log_times, log_likelihood, of_own_class
from racing.classifier.summaries import memberships
from racing.map.problem import RacingProblem
from racing.map.score import score_surrogate
from racing.model.likelihood import Racing, Rows, log_scales
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.numerics import evenly_spaced
from riskrace.optimise.problem import Point
from riskrace.sampling.philox import shifted
from riskrace.sampling.variates import log_gamma

_PROBE_ROWS = 1024
#: A large step for a standardised coefficient. Those of a sharp boundary are in the tens.
_COEFFICIENT_UNIT = 5.0
#: Lighter subtypes count as this heavy, since the log of one of their rates could overflow.
_LEAST_LOG_WEIGHT = -30.0


class ClassifierProblem(RacingProblem):
    """Lomax delegate racing for rows from `racing.classifier.model.labelled`."""

    @classmethod
    def of(
        cls, sample: Cohort, priors: Priors, max_subrisks: int, shape: str, xp: Any = np, **more: Any
    ) -> Self:
        problem = super().of(sample, priors, max_subrisks, shape, xp, **more)
        return replace(problem, log_time_spread=_COEFFICIENT_UNIT)

    def start(self, random: np.random.Generator, sample: Cohort) -> Point:
        """The racing start with steeper slopes, but with intercepts that leave a rare class its chance."""
        point = super().start(random, sample)
        self._split(point.values)[1][..., 0] /= _COEFFICIENT_UNIT
        return point

    def row_log_likelihood(self, racing: Racing, cohort: Cohort) -> Rows:
        return log_likelihood(racing, cohort.design, cohort.cause)

    def surrogate(self, point: Point, rows: Cohort, key: PRNGKeyArray) -> Rows:
        if self.proposal is None:
            return self.log_likelihood(point, rows)
        estimator = conditional_surrogate if self.proposal == "conditional" else prior_surrogate
        return estimator(key, self.racing(point), rows, self.particles)

    def _wins(self, point: Point, sample: Cohort, cause: int) -> Float[np.ndarray, "subrisks events"]:
        design, classes = np.asarray(sample.design), np.asarray(sample.cause)
        rows = np.flatnonzero(classes == cause + 1)
        rows = rows[evenly_spaced(len(rows), _PROBE_ROWS)] if len(rows) else np.zeros(1, int)
        racing = jax.tree.map(lambda leaf: leaf[None], self.racing(point, np))
        found = memberships(racing, design[rows], np.full(len(rows), cause + 1), on_cpu=False)
        return np.concatenate([shares[0] for _, shares in found]).T


def conditional_surrogate(key: PRNGKeyArray, racing: Racing, rows: Cohort, particles: int) -> Rows:
    """Draw each row's time, and give it to the racing estimator as a feature whose coefficient is 1."""
    log_times = draw_log_times(shifted(key, 16, 1), jax.lax.stop_gradient(racing), rows.design, rows.cause)
    coefficients = jnp.concatenate([racing.coefficients, jnp.ones_like(racing.shapes)[..., None]], axis=-1)
    design, ones = jnp.column_stack([rows.design, log_times]), jnp.ones_like(rows.time)
    timed = replace(rows, design=design, time=ones, upper=ones, kinds=frozenset())
    return score_surrogate(key, replace(racing, coefficients=coefficients), timed, "conditional", particles)


def prior_surrogate(key: PRNGKeyArray, racing: Racing, rows: Cohort, particles: int) -> Rows:
    """The paper's estimator: rates from their prior, counted by the probability that they give the class."""
    weights = jnp.exp(jnp.maximum(racing.log_weights, _LEAST_LOG_WEIGHT))[..., None]
    scales = log_scales(racing, rows.design)
    shapes = jnp.broadcast_to(jax.lax.stop_gradient(weights)[None], (particles, *scales.shape))

    def given(log_rates: jax.Array) -> tuple[Rows, Rows]:
        paces = log_rates + scales
        own = of_own_class(paces, rows.cause, -jnp.inf)
        fit = jax.nn.logsumexp(own, (0, 1)) - jax.nn.logsumexp(paces, (0, 1))
        return fit, (weights * log_rates - gammaln(weights)).sum((0, 1))

    fit, prior = jax.vmap(given)(log_gamma(key, shapes))
    return (jax.nn.softmax(jax.lax.stop_gradient(fit), axis=0) * (fit + prior)).sum(0)
