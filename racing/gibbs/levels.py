"""The random effects of pooled levels, with the winners summed out of all but their cause.

Given the rest, a level matters only through its events n and the number E that it would expect without its
effect b, whose likelihood is ``exp(n b - E e^b)``. So all but one pass over the rows costs only the levels.
"""

from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.state import Allocation, Data, LevelEffects, State
from racing.model.likelihood import lifts_of
from riskrace.numerics import softplus
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import to_normal

_TURNS, _NEWTON_STEPS = 6, 5


def draw_levels(key: PRNGKeyArray, state: State, data: Data, allocation: Allocation) -> tuple[State, Data]:
    """Move each factor's effects and spread, and their mean against the weights.

    `data` has the times of the clocks, and comes back with the new lifts.
    """
    assert state.levels is not None and data.lifts is not None
    cohort, priors, (effects, spreads) = data.cohort, data.priors, state.levels
    used, log_weights = data.cumulative_hazards(state.racing), state.racing.log_weights
    both = jnp.stack([allocation.wins.sum(1), used.sum(1) * cohort.weight[None]])
    power = (state.masses / data.truncation[:, 0] * state.active.sum(1))[:, None]
    for factor, (first, last) in enumerate(pairwise(np.cumsum([0, *cohort.levels]).tolist())):
        own, size = cohort.groups[:, factor], last - first  # type: ignore[index]
        own = jnp.where(own >= 0, own, size)
        sums = jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(both, 2, 0), own, size + 1), 0, 2)
        old = effects[:, first:last]
        # Rows without a level count with the weights, whose prior has the same form.
        pull = power + sums[0, :, -1:]
        mass = (
            jnp.exp(state.log_rates[:, None] + jax.nn.logsumexp(log_weights, 1, keepdims=True))
            + sums[1, :, -1:]
        )
        given = sums[0, :, :-1], sums[1, :, :-1] * jnp.exp(-old), pull, mass, jnp.asarray(priors.level_sd)
        new, spread, shift = _moved(shifted(key, 16 * factor, 2), old, spreads[:, factor, None], *given)
        effects, spreads = effects.at[:, first:last].set(new), spreads.at[:, factor].set(spread[:, 0])
        log_weights += shift
        both = both.at[1].multiply(jnp.exp(jnp.pad(new - old, ((0, 0), (0, 1)))[:, own] + shift))
    racing = replace(state.racing, log_weights=log_weights)
    return replace(state, racing=racing, levels=LevelEffects(effects, spreads)), replace(
        data, lifts=lifts_of(effects, cohort)
    )


def _moved(
    key: PRNGKeyArray,
    effects: Array,
    spread: Array,
    events: Array,
    expected: Array,
    pull: Array,
    mass: Array,
    scale: Array,
) -> tuple[Array, Array, Array]:
    """Some turns of four Metropolis moves. Returns the effects, their spread, and the shift of log r."""
    size = effects.shape[1]
    [noise] = uniforms(key, (_TURNS, 2, len(effects), size + 3), 1, effects.dtype)

    def likelihood(effects: Array, shift: Array) -> Array:
        return events * effects - expected * jnp.exp(effects + shift)

    def turn(carry: tuple[Array, Array, Array], noise: Array) -> tuple[tuple[Array, Array, Array], None]:
        (effects, spread, shift), (draws, heights) = carry, (noise[0], jnp.log(noise[1]))
        normals = to_normal(draws[:, size:])
        # Each effect, from a logistic law about its mode, whose tails are heavier than the target's.
        rate = jnp.maximum(expected * jnp.exp(shift), 1e-20)
        mode = jnp.minimum(jnp.log((events + 0.5) / rate).clip(0), events * spread**2)
        for _ in range(_NEWTON_STEPS):
            curvature = rate * jnp.exp(mode) + spread**-2
            mode += (events - rate * jnp.exp(mode) - mode / spread**2) / curvature
        width = 0.6 * curvature**-0.5

        def excess(values: Array) -> Array:
            away = jnp.abs(values - mode) / width
            return likelihood(values, shift) - (values / spread) ** 2 / 2 + away + 2 * softplus(-away)

        tried = mode + width * jax.scipy.special.logit(draws[:, :size])
        effects = jnp.where(heights[:, :size] < excess(tried) - excess(effects), tried, effects)

        # The spread with the effects held, and then with their ratios to it held (Yu and Meng, 2011).
        step, squares = normals[:, :1] * 1.7 / size**0.5, (effects**2).sum(1, keepdims=True)
        tried = spread * jnp.exp(step)
        gain = (
            (1 - size) * step - squares * (tried**-2 - spread**-2) / 2 - (tried**2 - spread**2) / scale**2 / 2
        )
        spread = jnp.where(heights[:, size, None] < gain, tried, spread)
        ratios = effects / spread
        tried = spread + normals[:, 1:2] * 2 / jnp.sqrt(
            (events * ratios**2).sum(1, keepdims=True) + scale**-2
        )
        gain = (likelihood(tried * ratios, shift) - likelihood(effects, shift)).sum(1, keepdims=True)
        gain -= (tried**2 - spread**2) / scale**2 / 2
        spread = jnp.where((heights[:, size + 1, None] < gain) & (tried > 0), tried, spread)
        effects = spread * ratios

        # All effects down and the weights up, which leaves the levels' hazards as they are.
        step = normals[:, 2:] * 2 / jnp.sqrt(size / spread**2 + pull)
        gain = pull * step - mass * jnp.exp(shift) * jnp.expm1(step)
        gain += (step * effects.sum(1, keepdims=True) - size * step**2 / 2) / spread**2
        step = jnp.where(heights[:, size + 2, None] < gain, step, 0)
        return (effects - step, spread, shift + step), None

    return jax.lax.scan(turn, (effects, spread, 0 * spread), noise)[0]
