"""From a state of the marginal sampler to a draw of the measures (the paper's Theorem 7 and section 6.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.exposure import Exposure
from hcrm.gibbs import Rates, root_integral
from hcrm.kernels import Kernel
from hcrm.priors import Priors
from hcrm.state import Data, State
from riskrace.sampling.philox import uniforms
from riskrace.sampling.variates import gamma

#: The measures live on up to twice the follow-up. The second half is cut into this many cells.
_LATER_CELLS = 16


class Latent(NamedTuple):
    """What is kept of a state. The slots in use come first."""

    locations: Float[Array, " slots"]
    events: Float[Array, "causes slots"]
    tables: Float[Array, "causes slots"]
    kernel: Float[Array, " parameters"]
    coefficients: Float[Array, "sets features"]


class Draw(NamedTuple):
    """A latent state and one draw of the measures given it.

    The atoms are the slots' locations, then one for each cell between `cell_edges`, which carries all the
    cell's other jumps. The rates of a cell are those at its middle.
    """

    events: Float[Array, "causes slots"]
    tables: Float[Array, "causes slots"]
    kernel: Float[Array, " parameters"]
    coefficients: Float[Array, "sets features"]
    concentration: Float[Array, ""]
    atoms: Float[Array, " atoms"]
    rates: Float[Array, "causes atoms"]
    root_rates: Float[Array, " atoms"]
    masses: Float[Array, "causes atoms"]


def keep_latent(state: State, info: None) -> Latent:
    """The record of a sweep."""
    order = jnp.argsort(state.events.sum(axis=0) == 0)
    return Latent(
        state.locations[order],
        state.events[:, order],
        state.tables[:, order],
        state.kernel,
        state.coefficients,
    )


def cell_edges(data: Data) -> Float[Array, " cells+1"]:
    """The edges of the cells that hold the measures."""
    return jnp.append(
        data.edges, data.edges[-1] * (1 + (jnp.arange(1, _LATER_CELLS + 1) / _LATER_CELLS) ** 2)
    )


def seated_shapes(priors: Priors, events: Array, tables: Array, cells: int) -> tuple[Array, Array]:
    """The gamma shapes of the jumps that events sit on, at every atom: for each cause, and for the root."""
    leaf = jnp.pad(events - priors.discount * tables, ((0, 0), (0, cells)))
    return leaf, jnp.pad(jnp.maximum(tables.sum(axis=0) - priors.root_discount, 0), (0, cells))


def draw_measures(key: PRNGKeyArray, latent: Latent, data: Data, kernel: str) -> Draw:
    """Draw the concentration, then the root's mass at each atom, then each cause's."""
    keys = jax.random.split(key, 4)
    priors, risk_sets, (n_causes, slots) = data.priors, data.risk_sets, latent.events.shape
    exposure = Exposure.of(risk_sets, Kernel(kernel, latent.kernel), risk_sets.at_risk(latent.coefficients))
    at_nodes = Rates.of(priors, exposure.at(risk_sets, data.nodes, data.node_places), n_causes)
    shape = priors.concentration_shape + (latent.events.sum(axis=0) > 0).sum()
    concentration = gamma(keys[0], shape) / (priors.concentration_rate + root_integral(data, at_nodes.root))

    edges = cell_edges(data)
    starts, widths = edges[:-1], jnp.diff(edges)
    points = jnp.append(latent.locations, starts + widths / 2)
    rates = Rates.of(priors, exposure.at(risk_sets, points, risk_sets.place(points)), n_causes)
    leaf_shapes, root_shapes = seated_shapes(priors, latent.events, latent.tables, len(widths))
    root = priors.root.draw_masses(
        keys[1], jnp.pad(concentration * widths, (slots, 0)), rates.root, root_shapes
    )
    masses = priors.leaf.draw_masses(keys[2], root[None], rates.leaf, leaf_shapes)
    atoms = jnp.append(
        latent.locations, starts + widths * uniforms(keys[3], widths.shape, 1, widths.dtype)[0]
    )
    return Draw(*latent[1:], concentration, atoms, *rates, masses)
