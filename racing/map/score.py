"""The score-function estimator of the gradient, which draws the gamma rates instead of integrating them out.

With rates ``lambda ~ Gamma(r, 1)``, the gradient of a row's log-likelihood is the mean, under the rates' law
given the row, of the gradient of the log density of the row and its rates together.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from racing.model.exposure import Period
from racing.model.likelihood import (
    Racing,
    Rows,
    clocks_of,
    delayed_entry,
    log_likelihood,
    log_scales,
    log_weights_of,
)
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import categorical, log_gamma

#: Lighter sub-risks count as absent, since the log of one of their rates can overflow.
_LEAST_LOG_WEIGHT = -30.0
_LARGEST_LOG_HAZARD = 30.0


def score_surrogate(key: PRNGKeyArray, racing: Racing, cohort: Cohort, proposal: str, particles: int) -> Rows:
    """For each row, a value whose gradient estimates that of its log-likelihood.

    ``conditional`` draws the winning sub-risk and then the rates from their law given the row,
    ``Gamma(r + n, rate 1 + exp(psi))``, and is unbiased. It makes them from draws of the prior, whose score
    has mean 0 and is subtracted as a control variate. ``prior`` is the papers' estimator: it weighs draws of
    the prior by their likelihood, which is biased. A row whose event time is hidden needs a quadrature even
    given the rates, so it takes the exact gradient.
    """
    if not cohort.hides_times:
        return _estimate(key, racing, cohort, cohort.time, proposal, particles)
    time = jnp.where(cohort.hidden, cohort.entry + 1, cohort.time)
    estimate = _estimate(key, racing, cohort, time, proposal, particles)
    return jnp.where(cohort.hidden, log_likelihood(racing, cohort), estimate)


def _estimate(
    key: PRNGKeyArray, racing: Racing, cohort: Cohort, time: Rows, proposal: str, particles: int
) -> Rows:
    log_weights = log_weights_of(racing, cohort.design)
    present, weights = log_weights > _LEAST_LOG_WEIGHT, jnp.exp(jnp.maximum(log_weights, _LEAST_LOG_WEIGHT))
    scales = log_scales(racing, cohort.design)
    period, log_speed = Period.between(delayed_entry(cohort), time).on_clock(*clocks_of(racing))
    shapes = racing.shapes[..., None]
    log_odds = scales + period.log_exposure(shapes)
    log_paces = scales + jnp.log(shapes) + (shapes - 1) * jnp.array(period.log_time, ndmin=3) + log_speed
    causes = jnp.arange(1, cohort.n_causes + 1)[:, None, None]
    seen = cohort.cause[None, None]
    possible = present & ((seen == causes) | (seen == UNKNOWN_CAUSE) | (seen == CENSORED))
    log_paces = jnp.where(possible, log_paces, -jnp.inf)
    event = (cohort.cause != CENSORED)[None]

    size = (particles, *scales.shape)
    log_rates = free = log_gamma(
        shifted(key, 2, 1), jnp.broadcast_to(jax.lax.stop_gradient(weights)[None], size)
    )
    if proposal == "conditional":
        shift = jax.nn.softplus(log_odds)[None]
        hazards = (jnp.log(weights[None]) + log_paces[None] - shift).reshape(1, -1, cohort.n_rows)
        winner = categorical(shifted(key, 1, 1), jnp.repeat(hazards, particles, axis=0), axis=1)
        wins = (winner[:, None] == jnp.arange(hazards.shape[1])[None, :, None]) & event[:, None]
        (uniform,) = uniforms(shifted(key, 3, 1), (particles, 1, 1, cohort.n_rows), 1, free.dtype)
        added, wins, shift = jnp.log(-jnp.log(uniform)), wins.reshape(size), jax.lax.stop_gradient(shift)
        log_rates = jnp.where(wins, jnp.logaddexp(free, added), free) - shift  # an exponential adds 1 to r
        # That is log_rates - free, which under a huge weight would lose every digit.
        log_density = weights[None] * (jnp.where(wins, jax.nn.softplus(added - free), 0) - shift)
    else:
        log_density = weights[None] * log_rates - gammaln(weights)[None]

    exposure = jnp.where(present[None], _bounded_exp(log_rates + log_odds[None]), 0).sum(axis=(1, 2))
    fit = jnp.where(event, jax.nn.logsumexp(log_rates + log_paces[None], axis=(1, 2)), 0) - exposure
    prior = jnp.where(present[None], log_density, 0).sum(axis=(1, 2))
    shares = jax.nn.softmax(jax.lax.stop_gradient(fit), axis=0) if proposal == "prior" else 1 / particles
    return cohort.weight * (shares * (fit + prior)).sum(axis=0)


def _bounded_exp(x: Array) -> Array:
    """exp, continued as a straight line where a draw from the prior is absurd, so that it stays finite."""
    capped = jnp.minimum(x, _LARGEST_LOG_HAZARD)
    return jnp.exp(capped) * (1 + (x - capped))
