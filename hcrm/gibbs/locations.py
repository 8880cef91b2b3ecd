"""Where the latent locations are: candidates for new ones, and the paper's acceleration step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.gibbs.rates import Rates
from hcrm.gibbs.state import Data, State, first_times
from hcrm.model.exposure import Exposure
from riskrace.sampling.philox import uniforms

#: How many times in a sweep the empty slots get fresh candidates, each followed by a round of regrouping.
ROUNDS = 6
_TRIES = 4


class Sites(NamedTuple):
    """Locations with their rates. `spreads` is one over the density of a candidate there."""

    locations: Float[Array, "... slots"]
    spreads: Float[Array, "... slots"]
    rates: Rates


def move_locations(key: PRNGKeyArray, state: State, data: Data, exposure: Exposure) -> tuple[Sites, Sites]:
    """The acceleration step: the new site of each slot in use. Also `ROUNDS` sets of candidates for the rest.

    A location lies before its first event, by a gap that is short if it has many. Each is resampled by
    importance among its present value and a few gaps that are spread evenly on a logarithmic scale.
    """
    kernel, (n_causes, capacity) = exposure.kernel, state.events.shape
    sizes = state.events.sum(axis=0)
    first = first_times(data, state.slots, capacity)
    last = jnp.zeros(capacity).at[state.slots].max(jnp.where(data.real, data.times, 0))
    span = jnp.maximum(first - jnp.maximum(last - kernel.bandwidth, 0), 0) if kernel.bounded else first
    shortest = span / (1 + kernel.decay * span) / (2 * sizes + 1)
    spots = uniforms(key, (2 * _TRIES + 1 + ROUNDS, capacity), 1, span.dtype)[0]
    spots, chances, fresh = jnp.split(spots, [_TRIES, 2 * _TRIES + 1])
    tries = first[None] - shortest[None] * jnp.expm1(spots * jnp.log1p(span / shortest)[None])
    tries = jnp.concatenate([state.locations[None], jnp.where(tries > 0, tries, state.locations[None])])

    points = jnp.concatenate([tries, _candidates(data.edges, fresh)])
    rates = Rates.of(data.priors, exposure.at(data.risk_sets, points, data.risk_sets.place(points)), n_causes)
    at_tries, at_fresh = rates.split(len(tries))
    gaps = first[None] - tries
    log_weights = at_tries.log_cumulants(data.priors, state.events[:, None], state.tables[:, None])
    log_weights += jnp.log(gaps + shortest[None]) - kernel.decay * sizes[None] * gaps
    if kernel.bounded:  # rounding must not carry a location out of its last event's reach
        log_weights = jnp.where(last[None] - tries <= kernel.bandwidth, log_weights, -jnp.inf)
    picked = jnp.argmax(log_weights - jnp.log(-jnp.log(chances)), axis=0)

    def pick(values: Array) -> Array:
        return values[..., picked, jnp.arange(capacity)]

    locations, candidates = pick(tries), points[len(tries) :]
    return (
        Sites(locations, _spreads(data.edges, locations), jax.tree.map(pick, at_tries)),
        Sites(
            candidates, _spreads(data.edges, candidates), Rates(at_fresh.leaf.swapaxes(0, 1), at_fresh.root)
        ),
    )


def _candidates(edges: Array, uniform: Array) -> Array:
    """A cell at random, and a uniform place in it."""
    scaled = uniform * (len(edges) - 1)
    cell = jnp.minimum(scaled.astype(jnp.int32), len(edges) - 2)
    return edges[cell] + (scaled - cell) * (edges[cell + 1] - edges[cell])


def _spreads(edges: Array, locations: Array) -> Array:
    inner = jnp.expand_dims(edges[1:-1], tuple(range(1, locations.ndim + 1)))
    return jnp.diff(edges)[(inner <= locations[None]).sum(axis=0)] * (len(edges) - 1)
