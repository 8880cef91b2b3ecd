"""The updates that draw from a full conditional: winners, coefficients, weights and precisions.

They rest on Pólya-Gamma (Polson, Scott and Windle, 2013) and CRT variates (Zhou and Carin, 2015).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.state import Allocation, Data, Normal, State
from racing.model.likelihood import BySubrisk, candidate_causes, depletion_and_hazards
from racing.priors import Priors
from riskrace.cohort import CENSORED
from riskrace.numerics import diagonal, matvec, whitener
from riskrace.sampling import variates
from riskrace.sampling.philox import shifted, uniforms

# Vague priors reach values that float32 cannot hold, so draws stop at these floors.
_LEAST_MASS = 1e-8
_LEAST_LOG_RATE = -14.0
_LEAST_PRECISION = 1e-4
#: In units of rounding error: the damping that keeps a Gram matrix of collinear columns positive definite.
DAMPING = 16


def allocate_events(key: PRNGKeyArray, state: State, data: Data) -> Allocation:
    """Draw the sub-risk that won each event, in proportion to its hazard, and so any unknown cause."""
    cohort = data.cohort
    hazards = depletion_and_hazards(data.race(state.racing), data.at_risk)[1]
    n_causes, n_subrisks, _ = hazards.shape
    if cohort.count is not None:
        own = jnp.where(candidate_causes(cohort)[:, None], hazards, -jnp.inf).reshape(-1, cohort.n_rows)
        wins = variates.multinomial(key, jnp.where(cohort.cause == CENSORED, 0, cohort.weight), own)
        return Allocation(wins.reshape(hazards.shape), wins.sum(-1).reshape(n_causes, n_subrisks))
    if "unknown_cause" in cohort.kinds:
        own = jnp.where(candidate_causes(cohort)[:, None], hazards, -jnp.inf).reshape(-1, cohort.n_rows)
        winner = jnp.where(cohort.cause == CENSORED, -1, variates.categorical(key, own, axis=0))
    else:
        own = hazards[0]
        for cause in range(1, n_causes):
            own = jnp.where(cohort.cause[None] == cause + 1, hazards[cause], own)
        winner = (cohort.cause - 1) * n_subrisks + variates.categorical(key, own, axis=0)
    numbers = np.arange(n_causes * n_subrisks, dtype=np.int32).reshape(n_causes, n_subrisks, 1)
    wins = jnp.where(winner[None, None] == numbers, cohort.weight[None, None], 0)
    return Allocation(wins, data.total(wins))


def draw_coefficients(
    keys: Sequence[PRNGKeyArray], state: State, data: Data, allocation: Allocation, method: str
) -> tuple[State, Normal]:
    """Draw Pólya-Gamma variates, then the coefficients and their common slopes from one Gaussian.

    Also returns the prior of the coefficients given those common slopes.
    """
    augment_key, normal_key = keys
    racing, wins = state.racing, allocation.wins
    old = racing.coefficients
    noise = variates.to_normal(uniforms(normal_key, (3, *old.shape), 1, old.dtype)[0])
    race = data.race(racing)
    log_odds = race.log_scales + data.log_exposure(racing.shapes)
    weights = jnp.exp(race.log_weights) * data.cohort.weight[None, None]
    omega = variates.polya_gamma(augment_key, wins + weights, log_odds, method)
    gram = data.gram(omega)
    prior, common_sd = _coefficient_prior(state, data)

    # The damping is a noisy observation of the old coefficients, so it leaves the target as it is.
    damping = DAMPING * jnp.finfo(old.dtype).eps * jnp.diagonal(gram, axis1=-2, axis2=-1)
    whiten = whitener(gram + diagonal(prior.precision + damping))
    score = data.project((wins - weights) / 2 - omega * log_odds) - prior.precision * (old - prior.mean)
    pull = matvec(whiten, score + jnp.sqrt(damping) * noise[0])

    if not data.priors.separate_precisions:  # the common slopes, with the coefficients integrated out
        coupling = prior.precision * common_sd
        link = whiten * coupling[..., None, :]
        direct = diagonal(1 + old.shape[1] * (coupling * common_sd)[:, 0])
        whiten_common = whitener(direct - jnp.einsum("jkuv,jkuw->jvw", link, link))
        common_score = (coupling * (old - prior.mean) + matvec(link.mT, pull)).sum(1)
        common = matvec(whiten_common.mT, matvec(whiten_common, common_score) + noise[1, :, 0])[:, None]
        pull += matvec(link, common)
        prior = Normal(prior.mean + common_sd * common, prior.precision)

    new = old + matvec(whiten.mT, pull + noise[2])
    new = jnp.where(jnp.isfinite(new).all(-1, keepdims=True), new, old)
    return replace(state, racing=replace(racing, coefficients=new)), prior


def draw_weights(
    keys: Sequence[PRNGKeyArray], state: State, data: Data, events: BySubrisk, exposure: BySubrisk
) -> State:
    """Draw table counts, then the masses, the weights and the rates.

    `exposure` is the sum of softplus(psi) over the rows, each times its lift: the events expected for each
    unit of weight.
    """
    table_key, mass_key, weight_key = keys
    priors, active = data.priors, state.active
    tables = variates.crt(table_key, events, state.masses[:, None] / data.truncation).sum(1)
    log_totals = jnp.logaddexp(state.log_rates[:, None], jnp.log(exposure))
    growth = jnp.where(active, log_totals - state.log_rates[:, None], 0).sum(1) / data.truncation[:, 0]
    masses = variates.gamma(mass_key, priors.mass_shape + tables) / (priors.mass_rate + growth)
    masses = jnp.maximum(masses, _LEAST_MASS)

    share = masses[:, None] / data.truncation
    rate_shapes = priors.rate_shape + share * active.sum(1, keepdims=True)
    gammas = variates.log_gamma(weight_key, jnp.concatenate([rate_shapes, events + share], axis=1))
    log_weights = jnp.where(active, gammas[:, 1:] - log_totals, -jnp.inf)
    log_rates = gammas[:, 0] - jnp.log(priors.rate_rate + jnp.exp(log_weights).sum(1))
    return replace(
        state,
        racing=replace(state.racing, log_weights=log_weights),
        masses=masses,
        log_rates=jnp.maximum(log_rates, _LEAST_LOG_RATE),
    )


def draw_precisions(key: PRNGKeyArray, state: State, data: Data) -> State:
    """Draw the precisions of the coefficients, with the common slopes integrated out, then the spreads."""
    priors, coefficients = data.priors, state.racing.coefficients
    if priors.separate_precisions:
        gammas = variates.gamma(key, jnp.full_like(coefficients, priors.precision_shape + 0.5))
        precisions = gammas / (priors.precision_rate + coefficients**2 / 2)
        return replace(state, precisions=jnp.maximum(precisions, _LEAST_PRECISION))

    own = priors.slope_correlation, priors.precision_rate
    precisions, spreads = _shrinkage(key, coefficients[..., 1:], state.active, state.spreads, priors, *own)
    state = replace(state, precisions=precisions[:, None], spreads=spreads)
    if (ratios := state.racing.log_ratios) is None or state.ratio_spreads is None:
        return state
    own = priors.ratio_correlation, priors.ratio_rate
    spreads = _shrinkage(shifted(key, 32, 1), ratios, state.active, state.ratio_spreads, priors, *own)[1]
    return replace(state, ratio_spreads=spreads)


def _shrinkage(
    key: PRNGKeyArray, slopes: Array, active: Array, spreads: Array, priors: Priors, tie: Any, rate: Any
) -> tuple[Array, Array]:
    active = active[..., None]
    count, n_features = active.sum(1), slopes.shape[-1]
    mean = jnp.where(active, slopes, 0).sum(1) / count
    within = jnp.where(active, (slopes - mean[:, None]) ** 2, 0).sum(1)
    squares = within / (1 - tie) + count * mean**2 / (1 + (count - 1) * tie)
    spread_shape = priors.spread_shape + n_features * priors.precision_shape
    first = np.arange(1 + n_features)[None] == 0
    gammas = variates.gamma(key, jnp.where(first, spread_shape, priors.precision_shape + count / 2))
    precisions = jnp.maximum(gammas[:, 1:] / (rate * spreads[:, None] + squares / 2), _LEAST_PRECISION)
    return precisions, gammas[:, 0] / (priors.spread_shape + rate * precisions.sum(1))


def _coefficient_prior(state: State, data: Data) -> tuple[Normal, Array]:
    """The prior of the coefficients if the common slopes were 0, and the sd of the common slopes."""
    priors, precisions = data.priors, state.precisions
    if priors.separate_precisions:
        return Normal(jnp.zeros_like(precisions), precisions), jnp.zeros_like(precisions)

    def after(intercept: jax.typing.ArrayLike, slopes: Array) -> Array:
        return jnp.concatenate([jnp.full((len(slopes), 1, 1), intercept, slopes.dtype), slopes], axis=-1)

    mean = after(priors.intercept_mean, jnp.zeros_like(precisions))
    precision = after(priors.intercept_sd**-2, precisions / (1 - priors.slope_correlation))
    return Normal(mean, precision), after(0.0, jnp.sqrt(priors.slope_correlation / precisions))
