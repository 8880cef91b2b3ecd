"""Exact moves of all of a cause's parameters at once, with the winners summed out.

Two Hamiltonian trajectories do most of the work. An intercept and a ceiling often have a wide, flat posterior
that ends at a wall, which short steps cross slowly, so each also gets a Metropolis jump.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.early import with_early_times, without_early_times
from racing.gibbs.state import Allocation, Data, State
from racing.mode.causes import points_of, racing_of
from racing.mode.density import Cause, Point
from racing.model.likelihood import BySubrisk, Racing, clocks_of
from riskrace.numerics import varying
from riskrace.sampling import variates
from riskrace.sampling.philox import shifted, uniforms

#: The mean length of a trajectory, in posterior deviations; the most steps in it; and the rate to accept at.
_LENGTH, _MOST_STEPS, _ACCEPTANCE = 1.7, 24, 0.8
#: The deviation of a jump lies between these, evenly on the log scale.
_SHORTEST, _LONGEST = 0.4, 6.0
#: The kinds of move. A start only measures the density, so that it is compiled once.
_START, _TRAJECTORY, _INTERCEPT, _CEILING, _SHARED_SHAPE = range(5)


def exposures(racing: Racing, data: Data) -> BySubrisk:
    """Q, the events that each sub-risk expects for a unit of weight. `data` has the times of the clocks."""
    unit = replace(racing, log_weights=jnp.zeros_like(racing.log_weights))
    return jnp.maximum(data.total(data.cumulative_hazards(unit)), 1e-30)


def travel(
    keys: Sequence[PRNGKeyArray],
    state: State,
    data: Data,
    allocation: Allocation,
    exposure: BySubrisk,
    shape: str,
) -> State:
    """Move, and draw the rates again. The precisions are left stale, so `draw_precisions` must follow."""
    tuning, active, priors = data.tuning, state.active, data.priors
    assert tuning is not None and state.log_steps is not None
    seen = without_early_times(shifted(keys[0], 32, 1), state, data, allocation.wins.sum(1))
    if seen.early is not None:
        period = jax.tree.map(lambda part: part[:, None], seen.period)
        exposure = exposures(state.racing, replace(data, period=period).on_clock(state.racing))
    points = points_of(state.racing, jnp.where(active, state.racing.log_weights + jnp.log(exposure), 0))
    like, start = jax.tree.map(lambda leaf: leaf[0], points), jax.vmap(lambda point: point.flat)(points)
    share, count = state.masses / data.truncation[:, 0], active.sum(1, dtype=start.dtype)
    sharers = {"per_subrisk": 1 + 0 * count, "shared": count.sum() + 0 * count}.get(shape, count)
    spreads = state.spreads, state.spreads if state.ratio_spreads is None else state.ratio_spreads
    basis = data.terms[:0] if data.splines is None else data.splines
    columns = jnp.concatenate([data.columns, basis.T], axis=1)
    powers = 0 * share if (powers := clocks_of(state.racing)[1]) is None else powers[:, 0, 0]
    own = seen, active[..., None], share, spreads, tuning.sizes, sharers, data.lifts, powers

    @jax.vmap
    def evaluate(flat: Array, own: tuple) -> tuple[Array, Array, Array, Array]:
        (period, events, early), active, share, spreads, sizes, sharers, lifts, power = own
        rows = data.terms, basis, period, data.cohort.weight, events
        cause = Cause(*rows, priors, active, share, spreads, sizes, sharers, columns, early, lifts, power)
        value, gradient = cause(like.like(flat))
        return flat, value.density[None], gradient.flat, value.log_weights[..., 0]

    kinds = [_START, _TRAJECTORY, _INTERCEPT, _TRAJECTORY, _CEILING if len(like.log_ceiling) else _INTERCEPT]
    kinds += [_SHARED_SHAPE] * (shape == "shared")
    [noise] = uniforms(keys[0], (len(kinds), len(start), start.shape[1] + 3), 1, start.dtype)
    usual = jnp.exp(state.log_steps)

    def move(carry: tuple, turn: tuple[Array, Array]) -> tuple[tuple, Array]:
        old, (kind, uniform) = carry, turn
        (heights, sizes, places), momenta = (
            jnp.split(uniform[:, :3], 3, axis=1),
            variates.to_normal(uniform[:, 3:]),
        )
        length = _LENGTH * (0.6 + 0.8 * places[0, 0])
        leaps = jnp.where(kind == _TRAJECTORY, jnp.ceil(length / usual.min()).clip(1, _MOST_STEPS), 1)
        step = jnp.minimum(usual * (0.5 + 0.7 * sizes), length / leaps) * (kind == _TRAJECTORY)
        chosen = active & (jnp.floor(places * count[:, None]) == jnp.cumsum(active, axis=1) - 1)
        jump = jax.vmap(lambda one: _direction(like, one, kind))(chosen)
        jump *= momenta[:, :1] * _SHORTEST * (_LONGEST / _SHORTEST) ** sizes
        jump = jnp.where(kind == _SHARED_SHAPE, 2 * momenta[0, 0] * tuning.along_shape, jump)

        def leap(_: Any, carry: tuple) -> tuple:
            (flat, _, gradient, _), momentum = carry
            momentum += step / 2 * _times(tuning.whiten, gradient)
            new = evaluate(flat + jump + step * _times(tuning.whiten.mT, momentum), own)
            return new, momentum + step / 2 * _times(tuning.whiten, new[2])

        new, momentum = jax.lax.fori_loop(0, leaps.astype(jnp.int32), leap, varying((old, momenta)))
        gain = new[1] - old[1] + _energy_lost(momenta, momentum, kind)
        gain = jnp.where(kind == _SHARED_SHAPE, gain.sum(), gain)
        height = jnp.where(kind == _SHARED_SHAPE, heights[0, 0], heights)
        accept = (kind == _START) | (jnp.log(height) < gain)
        chance = jnp.exp(jnp.nan_to_num(gain, nan=-jnp.inf).clip(max=0))
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old), chance

    first = varying((start, 0 * usual, 0 * start, state.racing.log_weights))
    (flat, _, _, log_weights), chances = jax.lax.scan(move, first, (jnp.array(kinds), noise))
    chance = chances[np.equal(kinds, _TRAJECTORY)].mean(0)
    racing = racing_of(jax.vmap(like.like)(flat), log_weights[..., None], active[..., None], powers)
    log_rates = variates.log_gamma(keys[1], priors.rate_shape + share * count)
    return replace(
        with_early_times(shifted(keys[1], 32, 1), replace(state, racing=racing), data, seen),
        log_rates=log_rates - jnp.log(priors.rate_rate + jnp.exp(racing.log_weights).sum(1)),
        log_steps=jnp.minimum(state.log_steps + tuning.gain * (chance - _ACCEPTANCE), 0),
    )


def _direction(like: Point, chosen: Array, kind: Array) -> Array:
    """Along the intercept of the `chosen` sub-risk, along the ceiling, or nowhere."""
    none = jax.tree.map(jnp.zeros_like, like)
    intercept = none.coefficients.at[:, 0].add(chosen & (kind == _INTERCEPT))
    return none._replace(coefficients=intercept, log_ceiling=none.log_ceiling + (kind == _CEILING)).flat


def _energy_lost(before: Array, after: Array, kind: Array) -> Array:
    return jnp.where(kind == _TRAJECTORY, (before**2 - after**2).sum(1, keepdims=True) / 2, 0)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("juv,jv->ju", matrices, vectors)
