"""The updates of all events at once: their hidden times and causes, and the masses that they came from."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hcrm.blocked.state import ByCell, Data, Exits, Moments, State
from riskrace.numerics import select_tree, varying
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import categorical


def impute(key: PRNGKeyArray, state: State, data: Data, spread: Float[Array, "cells atoms"]) -> Exits:
    """Draw the hidden times, then the unknown causes.

    A time is proposed from the law of the first event of any cause, between its bounds. If its cause is
    known, it is accepted by that cause's share of the hazard.
    """
    assert state.exits is not None
    (moments, causes, *_), gains = state.exits, state.masses @ spread.T
    risks, size = jnp.exp(state.coefficients @ data.design), gains.shape[1]
    if data.hidden is not None and data.lower is not None and data.upper is not None:
        before = jnp.pad(jnp.cumsum(gains[:, :-1], axis=1), ((0, 0), (1, 0)))
        place, chance = uniforms(key, causes.shape, 2, gains.dtype)

        def total(values: ByCell, cells: Array) -> Float[Array, " rows"]:
            return (risks * values[:, cells]).sum(axis=0)

        def share(cells: Array) -> Float[Array, " rows"]:
            own = risks[causes % len(risks), jnp.arange(len(causes))] * gains[causes, cells]
            return own / jnp.maximum(total(gains, cells), jnp.finfo(own.dtype).tiny)

        low, high = data.lower, data.upper
        start, end = (total(before, one.cells) + one.shares * total(gains, one.cells) for one in (low, high))
        target = start - jnp.log1p(place * jnp.expm1(jnp.minimum(start - end, 0)))
        cells = _last(lambda cells: total(before, cells) < target, len(causes), size).clip(
            low.cells, high.cells
        )
        shares = jnp.nan_to_num((target - total(before, cells)) / total(gains, cells))
        shares = shares.clip(
            jnp.where(cells == low.cells, low.shares, 0), jnp.where(cells == high.cells, high.shares, 1)
        )
        taken = chance * share(moments.cells) < share(cells)
        taken |= False if data.unknown is None else data.unknown & (total(gains, cells) > 0)
        moments = select_tree(data.hidden & taken, Moments(cells, shares), moments)
    if data.unknown is not None:
        drawn = categorical(shifted(key, 1, 1), jnp.log(risks * gains[:, moments.cells]), axis=0)
        causes = jnp.where(data.unknown, drawn, causes)
    return data.ending(moments, causes)


def allocate(
    key: PRNGKeyArray, masses: ByCell, exits: Exits, data: Data, spread: Float[Array, "cells atoms"]
) -> ByCell:
    """Give each event to a mass, in proportion to its part in the event's hazard, and count them."""
    size, cells = len(spread), exits.moments.cells
    running = jnp.cumsum(masses[:, None] * spread[None], axis=2).ravel()
    lines = (exits.causes * size + cells) * size
    target = running[lines + cells] * uniforms(key, cells.shape, 1, masses.dtype, fused=True)[0]
    atoms = _last(
        lambda atoms: running.at[lines + atoms - 1].get(mode="clip", wrap_negative_indices=False) < target,
        len(cells),
        size,
    )
    places = exits.causes * size + jnp.minimum(atoms, cells)
    return jax.ops.segment_sum(data.events, places, masses.size, mode="promise_in_bounds").reshape(
        masses.shape
    )


def _last(holds: Callable[[Array], Array], rows: int, size: int) -> Int[Array, " rows"]:
    """By bisection, the last index below `size` at which a condition holds. It is taken to hold at 0."""
    bits = (size - 1).bit_length()

    def halve(step: Array, found: Array) -> Array:
        tried = jnp.minimum(found + (1 << (bits - 1 - step)).astype(jnp.int32), size - 1)
        return jnp.where(holds(tried), tried, found)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(bits), halve, varying(jnp.zeros(rows, jnp.int32)))
