"""The Gibbs update of each event's location, table and unknown cause, with the measures integrated out."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.gibbs.locations import Sites
from hcrm.gibbs.state import Data, State
from hcrm.model.kernels import Kernel
from riskrace.numerics import varying
from riskrace.sampling.philox import uniforms

_FEW_CAUSES = 6


class _Event(NamedTuple):
    """What the visit of one event reads.

    `cause` is -1 for padding. `alone` and `opens` are uniform variates.
    `scores` is the kernel at each slot over an exponential variate, so the largest product with a weight is
    a draw in proportion to kernel times weight. `affinities` are the relative risks of the causes that the
    event may have had, and `cause_scores` serve to draw one. Both are None if all causes are known.
    """

    cause: Array
    slot: Array
    alone: Array
    opens: Array
    scores: Array
    affinities: Array | None = None
    cause_scores: Array | None = None


def allocate_events(
    key: PRNGKeyArray,
    state: State,
    data: Data,
    kernel: Kernel,
    sites: Sites,
    integral: Float[Array, ""],
) -> State:
    """Take each event out in turn, and seat it at an old table, a new table or a new location.

    These are the three cases of the paper's section S4.1, with the concentration integrated out.

    - Only the numbers of events and tables of a cause at a location matter. So instead of recording who
      sits with whom, the update draws whether the event sat alone, given those numbers.
    - The empty slots hold random candidates, which share the weight of a new location
      as in importance sampling. That leaves the posterior exactly invariant while a slot is empty.

    `integral` is that of the root's Laplace exponent over all locations.
    """
    priors, (n_causes, capacity) = data.priors, state.events.shape
    width = data.seatings.chances_alone.shape[1]
    rates, root_rates = sites.rates
    births = root_rates ** (priors.root_discount - 1) * sites.spreads
    births /= priors.concentration_rate + integral
    sharing, joining, opening = 1 / root_rates, 1 / rates, rates ** (priors.discount - 1)
    cells = jnp.arange(n_causes * capacity, dtype=jnp.int32).reshape(n_causes, capacity)
    all_causes = cells[:, :1] // capacity
    # One integer holds both numbers of a cell, and is also their place in the table of chances.
    bits = width.bit_length() - 1

    def visit(counts: Array, event: _Event) -> tuple[Array, Array]:
        here = cells == event.cause * capacity + event.slot
        stay = _over_causes((counts >> bits) - here) > 0
        own, used = _sums(_over_causes(jnp.where(here, counts, 0)), stay.astype(jnp.int32))
        alone = event.alone < data.seatings.chances_alone.ravel().at[own].get(
            mode="clip", wrap_negative_indices=False
        )
        counts = jnp.where(here, counts - width - alone, counts)

        # All weights are multiplied by the number of empty slots, which spares a division.
        served = _over_causes(counts & (width - 1)).astype(float)
        empty, fresh = jnp.maximum(capacity - used, 1).astype(float), priors.concentration_shape + used
        root = jnp.where(served > 0, empty * (served - priors.root_discount) * sharing, fresh * births)

        def weigh(counts: Array, joining: Array, opening: Array, root: Array) -> tuple[Array, Array]:
            """The weights of some cells, and whether the event would open a table there."""
            tables, new = counts & (width - 1), root * opening
            weights = new + empty * ((counts >> bits) - priors.discount * tables) * joining
            return weights, (event.opens * weights <= new) & (tables < width - 1)

        if event.affinities is None:
            mine = all_causes == event.cause
            weights, opens = weigh(  # type: ignore[call-arg]
                *(_over_causes(jnp.where(mine, x, 0)) for x in (counts, joining, opening)), root
            )
            won = _winner(event.scores * weights, opens) + 2 * capacity * event.cause
        else:
            weights, opens = weigh(counts, joining, opening, root[None])
            weights *= event.affinities[:, None]
            slot = _winner(event.scores * weights.sum(axis=0), opens[0]) >> 1
            won = _winner(event.cause_scores * weights[:, slot], opens[:, slot])  # type: ignore[operator]
            won = 2 * ((won >> 1) * capacity + slot) + (won & 1)
        target = jnp.where(event.cause < 0, -1, won >> 1)
        need = jnp.maximum(used * width, (own & (width - 1)) * capacity + capacity)
        return jnp.where(cells == target, counts + width + (won & 1), counts), jnp.stack([target, need])

    counts = (state.events.astype(jnp.int32) << bits) + state.tables.astype(jnp.int32)
    counts, log = jax.lax.scan(visit, varying(counts), _events(key, state, data, kernel))
    targets, needs = jnp.maximum(log[:, 0], 0), log[:, 1]
    return state._replace(
        slots=targets % capacity,
        causes=targets // capacity,
        events=(counts >> bits).astype(float),
        tables=(counts & (width - 1)).astype(float),
        fullness=jnp.maximum(state.fullness, needs.max().astype(float) / (capacity * width)),
    )


def _events(key: PRNGKeyArray, state: State, data: Data, kernel: Kernel) -> _Event:
    """All that the visits need and that does not change between them, worked out for all events at once."""
    n_causes, room, dtype = len(state.events), len(data.times), data.times.dtype
    lags = data.times[:, None] - state.locations[None]
    scores = kernel.affinity(lags) / -jnp.log(uniforms(key, lags.shape, 1, dtype, fused=True)[0])
    causes = jnp.where(data.real, state.causes, -1)
    event = _Event(causes, state.slots, *uniforms(key, (room,), 2, dtype, stream=1), scores)  # type: ignore[call-arg]
    if data.unknown is None:
        return event
    risks = jax.nn.softmax(data.design @ state.coefficients.T, axis=1)
    return event._replace(
        affinities=jnp.where(data.unknown[:, None], risks, jax.nn.one_hot(data.causes, n_causes)),
        cause_scores=-1 / jnp.log(uniforms(key, (room, n_causes), 1, dtype, stream=2)[0]),
    )


def _over_causes(values: Array) -> Array:
    """A sum over the first axis. Written out, a short one fuses with its neighbours, and saves a kernel."""
    return (
        functools.reduce(operator.add, list(values))
        if len(values) <= _FEW_CAUSES
        else values.sum(axis=0, dtype=values.dtype)
    )


def _sums(first: Array, second: Array) -> tuple[Array, Array]:
    """The sums of two integer vectors, in one kernel."""
    zero = np.int32(0)
    return jax.lax.reduce((first, second), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))


def _winner(values: Array, flags: Array) -> Array:
    """Twice the index of the largest value, plus its flag. The values are not negative.

    Both ride in the last bits of the values, since a plain maximum is several times faster than `argmax`.
    """
    whole = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    mask = (2 << (len(values) - 1).bit_length()) - 1
    tags = 2 * jnp.arange(len(values), dtype=whole) + flags
    return (((jax.lax.bitcast_convert_type(values, whole) & ~mask) | tags).max() & mask).astype(jnp.int32)
