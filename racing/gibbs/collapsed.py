"""Exact moves with the weights integrated out, for the directions that conditional draws cross slowly.

Given the winners, a sub-risk with m events and exposure ``Q = sum softplus(psi)`` has the likelihood
``(c0 + Q)^-(m + gamma0 / K)`` times its events' hazards for a weight of 1. These moves leave the weights
stale, so `draw_weights` must follow them. Their step sizes depend on the winners alone and need no tuning.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.conjugate import DAMPING
from racing.gibbs.state import Allocation, Coefficients, Data, Normal, State
from racing.model.likelihood import BySubrisk, BySubriskAndRow, clocks_of
from racing.priors import LARGEST_SHAPE
from riskrace.numerics import diagonal, select_tree, softplus, varying, whitener
from riskrace.sampling.hamiltonian import leapfrog
from riskrace.sampling.philox import uniforms
from riskrace.sampling.variates import to_normal

_LEAPFROG_STEPS = 2
_SLICE_TRIES = 4
_SHARED_AXES = {"shared": (0, 1), "per_cause": (1,), "per_subrisk": ()}


class Totals(NamedTuple):
    """Sums of softplus(psi) for each sub-risk: over all rows (Q), and over the events that it won."""

    exposure: BySubrisk
    depletion: BySubrisk


def hmc_coefficients(
    key: PRNGKeyArray, state: State, data: Data, allocation: Allocation, prior: Normal
) -> tuple[State, Totals]:
    """A short Hamiltonian trajectory for each sub-risk's coefficients, accepted or refused on its own.

    The mass matrix is the scatter of the covariates among the sub-risk's events, which is close to the
    information in a partial likelihood however rare the events are. The weight absorbs most of a change
    in the intercept, so that direction keeps only a small, random part of its mass.
    """
    old, events = state.racing.coefficients, allocation.events
    [uniform] = uniforms(key, (*events.shape, old.shape[-1] + 3), 1, old.dtype)
    noise = to_normal(uniform[..., 3:])
    scatter = data.gram(allocation.wins)
    sums = scatter[..., 0]
    absorbed = (1 - 0.2 * 0.02 ** uniform[..., 0]) / jnp.maximum(events, 1)
    damping = DAMPING * jnp.finfo(old.dtype).eps * jnp.diagonal(scatter, axis1=-2, axis2=-1)
    centred = scatter - absorbed[..., None, None] * sums[..., None] * sums[..., None, :]
    # Reading `old` makes this factorisation wait for those of the draw before. On a CPU, two large batches
    # of them at once can each hold a thread of the pool while waiting for the other's, and never return.
    damping = jnp.where(jnp.isnan(old), old, damping)
    whiten = whitener(centred + diagonal(prior.precision + damping))
    step = (0.6 + uniform[..., 1:2]) * max(old.shape[-1], 6) ** -0.25
    offset = data.log_exposure(state.racing.shapes)
    counts, rates = _weight_posterior(state, data, events)

    def evaluate(position: Array) -> tuple[Array, tuple[BySubrisk, Totals]]:
        log_odds = data.predict(position) + offset
        totals = _totals(log_odds, data, allocation)
        weights = (counts / (rates + totals.exposure))[..., None] * data.cohort.weight[None, None]
        score = sums - data.project((allocation.wins + weights) * jax.nn.sigmoid(log_odds))
        density = ((position - old) * sums).sum(-1) + prior.log_density(position)
        return score - prior.precision * (position - prior.mean), (
            density + _log_marginal(totals, counts, rates),
            totals,
        )

    proposal, (densities, totals), lost = leapfrog(evaluate, old, noise, whiten, step, _LEAPFROG_STEPS)
    gain = densities[-1] - densities[0] + lost.sum(-1)
    accept = jnp.log(uniform[..., 2]) < gain
    new = jnp.where(accept[..., None], proposal, old)
    totals = Totals(*(jnp.where(accept, total[-1], total[0]) for total in totals))
    return replace(state, racing=replace(state.racing, coefficients=new)), totals


def slice_shapes(
    key: PRNGKeyArray,
    state: State,
    data: Data,
    allocation: Allocation,
    prior: Normal,
    totals: Totals,
    shape: str,
) -> tuple[State, Totals]:
    """Slice-sample each log shape along a curve on which the coefficients keep pace with it.

    Slopes grow with the shape, as far as their events outweigh their prior, which holds the acceleration
    of time beta / a still. The intercept holds the mean log-odds of the sub-risk's events still.
    """
    racing, priors, events, axes = state.racing, data.priors, allocation.events, _SHARED_AXES[shape]
    intercepts, slopes = racing.coefficients[..., 0], racing.coefficients[..., 1:]
    n_features = slopes.shape[-1]

    def pooled(values: BySubrisk) -> Array:
        return jnp.where(state.active, values, 0).sum(axes, keepdims=True)

    start = jnp.log(racing.shapes.max(axes, keepdims=True))
    linear = data.predict(racing.coefficients.at[..., 0].set(0))
    event_linear = allocation.total(linear)
    event_log_times = allocation.total(jnp.array(data.at_risk.log_time, ndmin=3))
    pace = events / (events + 1 + 2 * n_features / (1 - priors.slope_correlation))
    counts, rates = _weight_posterior(state, data, events)

    def moved(shift: Array) -> tuple[Coefficients, BySubrisk, BySubrisk]:
        shapes, stretch = jnp.broadcast_to(jnp.exp(start + shift), events.shape), jnp.exp(pace * shift)
        drift = (stretch - 1) * event_linear + (shapes - racing.shapes) * event_log_times
        level = intercepts - drift / jnp.maximum(events, 1)
        return jnp.concatenate([level[..., None], stretch[..., None] * slopes], axis=-1), shapes, stretch

    def log_density(shift: Array, totals: Totals) -> Array:
        # Of the events' hazards only the factors a and the depletion change. The rest is the Jacobian.
        own = (events + n_features * pace) * shift + prior.log_density(moved(shift)[0])
        deviation = (start + shift - jnp.log(priors.shape_median)) / priors.shape_log_sd
        return pooled(own + _log_marginal(totals, counts, rates)) - deviation**2 / 2

    [uniform] = uniforms(key, (2 + _SLICE_TRIES, *start.shape), 1, start.dtype)
    zero = jnp.zeros_like(start)
    height = log_density(zero, totals) + jnp.log1p(-uniform[-1])
    width = 5 * jax.lax.rsqrt(pooled(events) + priors.shape_log_sd**-2 + 1)

    def shrink(carry: tuple) -> tuple:
        number, pending, low, high, shift, totals = carry
        trial = low + (high - low) * uniform[number]
        coefficients, shapes, stretch = moved(trial)
        log_odds = coefficients[..., :1] + stretch[..., None] * linear + data.log_exposure(shapes)
        tried = _totals(log_odds, data, allocation)
        allowed = jnp.abs(start + trial) < jnp.log(LARGEST_SHAPE)
        found = pending & allowed & (log_density(trial, tried) > height)
        totals = Totals(*(jnp.where(found, new, old) for new, old in zip(tried, totals, strict=True)))
        low, high = jnp.where(trial < 0, trial, low), jnp.where(trial < 0, high, trial)
        return number + 1, pending & ~found, low, high, jnp.where(found, trial, shift), totals

    first = (0, jnp.ones(start.shape, bool), -width * uniform[-2], width * (1 - uniform[-2]), zero, totals)
    *_, shift, totals = jax.lax.while_loop(
        lambda c: (c[0] < _SLICE_TRIES) & c[1].any(), shrink, varying(first)
    )
    coefficients, shapes, _ = moved(shift)
    return replace(state, racing=replace(racing, coefficients=coefficients, shapes=shapes)), totals


def walk_ceilings(
    key: PRNGKeyArray, state: State, data: Data, allocation: Allocation, prior: Normal, totals: Totals
) -> tuple[State, Totals]:
    """A Metropolis step for each cause's log ceiling. `data` has the times of the calendar.

    The size of a step is random, from what the events could tell apart to the width of the prior. The
    intercepts hold the mean log-odds of each sub-risk's events still.
    """
    racing, priors, events = state.racing, data.priors, allocation.events
    old, power = clocks_of(racing)
    size, place, height = uniforms(key, old.shape, 3, old.dtype)
    least = 2 * jax.lax.rsqrt(events.sum(1) + 1)[:, None, None]
    new = old + least ** (1 - size) * (3 * priors.ceiling_log_sd) ** size * to_normal(place)
    (before, old_speed), (after, new_speed) = (
        data.at_risk.on_clock(ceilings, power) for ceilings in (old, new)
    )
    drift = allocation.total(after.log_time - before.log_time)
    coefficients = racing.coefficients.at[..., 0].add(-racing.shapes * drift / jnp.maximum(events, 1))
    log_odds = data.predict(coefficients) + after.log_exposure(racing.shapes[..., None])
    tried, posterior = _totals(log_odds, data, allocation), _weight_posterior(state, data, events)
    gains = (
        allocation.total(new_speed - old_speed)
        - drift
        + (_log_marginal(tried, *posterior) - _log_marginal(totals, *posterior))
        + (prior.log_density(coefficients) - prior.log_density(racing.coefficients))
    )
    away = [
        ((one[..., 0] - jnp.log(priors.ceiling_median)) / priors.ceiling_log_sd) ** 2 for one in (old, new)
    ]
    gain = jnp.where(state.active, gains, 0).sum(1, keepdims=True) + (away[0] - away[1]) / 2
    accept = jnp.log(height[..., 0]) < gain
    racing = replace(
        racing,
        coefficients=jnp.where(accept[..., None], coefficients, racing.coefficients),
        log_ceilings=jnp.where(accept, new[..., 0], racing.log_ceilings),  # type: ignore[arg-type]
    )
    return replace(state, racing=racing), select_tree(accept, tried, totals)


def _totals(log_odds: BySubriskAndRow, data: Data, allocation: Allocation) -> Totals:
    values = softplus(log_odds)
    return Totals(data.total(values), allocation.total(values))


def _weight_posterior(state: State, data: Data, events: BySubrisk) -> tuple[BySubrisk, Array]:
    """The shape of each weight's gamma conditional, and its rate before the exposure is added."""
    counts = jnp.where(state.active, events + state.masses[:, None] / data.truncation, 0)
    return counts, jnp.exp(state.log_rates)[:, None]


def _log_marginal(totals: Totals, counts: BySubrisk, rates: Array) -> BySubrisk:
    return -counts * jnp.log(rates + totals.exposure) - totals.depletion
