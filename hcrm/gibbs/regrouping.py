"""Metropolis moves of many events at once, which split, merge and shift the latent locations.

Moving one event at a time, a location with n events takes about n sweeps to appear or to vanish.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import gammaln

from hcrm.gibbs.locations import Sites
from hcrm.gibbs.state import Data, State
from hcrm.model.kernels import Kernel
from riskrace.numerics import log1mexp, varying
from riskrace.sampling.philox import uniforms

#: Partners are at most this many places apart, in order of location.
_FARTHEST = 3
#: The chance of proposing that one given partner gets all the events.
_ALL = 0.2


def regroup(
    key: PRNGKeyArray,
    state: State,
    data: Data,
    kernel: Kernel,
    sites: Sites,
    candidates: Sites,
    integral: Array,
) -> tuple[State, Sites]:
    """For each set of candidates, put them in the empty slots and let nearby slots trade events."""
    rounds, (n_causes, capacity) = len(candidates.locations), state.events.shape
    by_slot = uniforms(key, (rounds, 2 * n_causes + 4, capacity), 1, integral.dtype)[0]
    by_event = uniforms(key, (rounds, len(data.times)), 1, integral.dtype, stream=1, fused=True)[0]
    log_odds = _log_odds(by_slot[0, -1], state, data) - jnp.log(data.priors.concentration_rate + integral)

    def one_round(
        carry: tuple[State, Sites], inputs: tuple[Sites, Array, Array]
    ) -> tuple[tuple[State, Sites], None]:
        (state, sites), (fresh, by_slot, by_event) = carry, inputs
        used = state.events.any(axis=0)
        sites = jax.tree.map(
            lambda old, new: jnp.where(jnp.broadcast_to(used, old.shape), old, new), sites, fresh
        )
        partners = _partners(sites.locations, by_slot[-2, 0])
        return (_trade(by_slot[:-2], by_event, state, data, kernel, sites, partners, log_odds), sites), None

    state, sites = jax.lax.scan(one_round, varying((state, sites)), (candidates, by_slot, by_event))[0]
    return state._replace(locations=sites.locations), sites


def _log_odds(uniform: Float[Array, " slots"], state: State, data: Data) -> Array:
    """Draw the log odds that a slot is in use, given which the pairs are independent.

    With k of L slots in use, the joint law has a factor Beta(shape + k, L - k + 1). It is the integral over
    a beta variate, which is a product of powers of uniforms since its second parameter is whole.
    """
    number, used = jnp.arange(1, len(uniform) + 1), state.events.any(axis=0).sum()
    log_share = jnp.where(
        number >= used, jnp.log(uniform) / (data.priors.concentration_shape + number), 0
    ).sum()
    return log_share - log1mexp(-log_share)


def _partners(locations: Float[Array, " slots"], uniform: Array) -> Int[Array, " slots"]:
    """Pair slots that are a random few places apart. A slot left over is its own partner."""
    slots = jnp.arange(len(locations), dtype=jnp.int32)
    tied = (locations[:, None] == locations[None]) & (slots[:, None] < slots[None])
    ranks = ((locations[:, None] < locations[None]) | tied).sum(axis=0, dtype=jnp.int32)
    # One row for each distance and phase, of the rank that each rank is paired with.
    places, pairings = np.arange(len(slots)), []
    for distance in range(1, _FARTHEST + 1):
        for phase in range(4):
            others = places + np.where((places + phase * distance // 2) // distance % 2, -distance, distance)
            pairings.append(np.where((others >= 0) & (others < len(slots)), others, places))
    wanted = jnp.asarray(np.array(pairings), jnp.int32)[(uniform * len(pairings)).astype(jnp.int32), ranks]
    return jnp.where(ranks[:, None] == wanted[None], slots[:, None], 0).max(axis=0)


def _trade(
    by_slot: Float[Array, "2*causes+2 slots"],
    by_event: Float[Array, " events"],
    state: State,
    data: Data,
    kernel: Kernel,
    sites: Sites,
    partners: Int[Array, " slots"],
    log_odds: Array,
) -> State:
    """Deal out afresh the events that both partners reach, and their tables. Each pair accepts or not.

    Either one partner gets all those events, or each cause draws a uniform share for them to toss with. The
    tables of a cause keep their number, and are divided uniformly among the ways that are possible.
    """
    (n_causes, capacity), width = state.events.shape, data.seatings.log_weights.shape[1]
    slots = jnp.arange(capacity, dtype=jnp.int32)
    leaders = jnp.minimum(slots, partners)
    leads, drawn = (leaders == slots)[None], by_slot[:, leaders]
    shares, cuts, mode, chance = drawn[:n_causes], drawn[n_causes:-2], drawn[-2:-1], drawn[-1]
    shares = jnp.where(mode < 2 * _ALL, mode < _ALL, shares)

    others = partners[state.slots]
    free = data.real & (others != state.slots) & kernel.reaches(data.times - sites.locations[others])
    leaves = free & ((by_event < shares[state.causes, state.slots]) != (state.slots < others))
    kind = (free.astype(jnp.int32) + leaves) * n_causes + state.causes
    _, staying, leaving = (
        jnp.zeros(3 * n_causes * capacity)
        .at[kind * capacity + state.slots]
        .add(1)
        .reshape(3, n_causes, capacity)
    )

    # From here on, the first axis holds the present and the proposal.
    gained = leaving[:, partners] - leaving
    events = jnp.stack([state.events, state.events + gained])
    movable = jnp.stack([staying + leaving, staying + leaving + gained]).astype(jnp.int32)
    theirs, both = events[..., partners], (state.tables + state.tables[:, partners])[None]
    fewest = jnp.maximum(events > 0, both - theirs)
    ways = jnp.minimum(events, both - (theirs > 0)) - fewest + 1
    cut = jnp.minimum(jnp.floor(cuts * ways[1]), ways[1] - 1)
    tables = jnp.stack([state.tables, fewest[1] + jnp.where(leads, cut, ways[1] - 1 - cut)])

    factorials = jnp.asarray(gammaln(np.arange(len(data.times) + 2) + 1), float)
    across = movable[..., partners]
    tossed = (factorials[movable] + factorials[across] - factorials[movable + across + 1]).sum(axis=1)
    extreme = (movable == 0).all(axis=1).astype(float) + (across == 0).all(axis=1)
    log_proposal = jnp.logaddexp(np.log(1 - 2 * _ALL).item() + tossed, jnp.log(_ALL * extreme)) - jnp.log(
        ways
    ).sum(axis=1)

    served = tables.sum(axis=1).astype(jnp.int32)
    log_target = data.seatings.log_weights[events.astype(jnp.int32), tables.astype(jnp.int32)].sum(axis=1)
    log_target += jnp.where(served > 0, data.log_rising[served] + jnp.log(sites.spreads)[None] + log_odds, 0)
    change = (
        log_target[1]
        - log_target[0]
        + kernel.decay * gained.sum(axis=0) * (sites.locations - sites.locations[leaders])
    )
    change += jnp.diff(
        jax.vmap(lambda *counts: sites.rates.log_cumulants(data.priors, *counts))(events, tables), axis=0
    )[0]
    change += (log_proposal[0] - log_proposal[1]) / 2  # both partners hold the pair's term
    possible = ((ways[1] > 0) & (tables[1] < width)).all(axis=0) & (partners != slots)
    change = jnp.where(possible, change, -jnp.inf)
    accepted = jnp.log(chance) < change + change[partners]

    events, tables = (jnp.where(accepted[None], new, old) for old, new in (events, tables))
    need = jnp.maximum(
        events.any(axis=0).mean(dtype=float),
        (jnp.where((partners != slots)[None], both[0], 0).max() + 1) / width,
    )
    return state._replace(
        slots=jnp.where(leaves & accepted[state.slots], others, state.slots),
        events=events,
        tables=tables,
        fullness=jnp.maximum(state.fullness, need),
    )
