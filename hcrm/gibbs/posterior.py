"""From a state of the marginal sampler to a draw of the measures (the paper's Theorem 7 and section 6.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.gibbs.rates import Rates, root_integral
from hcrm.gibbs.state import Data, State, extended
from hcrm.model.curves import Draw, seated_shapes
from hcrm.model.exposure import Exposure
from hcrm.model.kernels import Kernel
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import gamma


class Latent(NamedTuple):
    """What is kept of a state. The slots in use come first."""

    locations: Float[Array, " slots"]
    events: Float[Array, "causes slots"]
    tables: Float[Array, "causes slots"]
    kernel: Float[Array, " parameters"]
    coefficients: Float[Array, "sets features"]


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


def draw_measures(key: PRNGKeyArray, records: Latent, data: Data, kernel: str) -> Draw:
    """For each record, draw the concentration, then the root's mass at each atom, then each cause's."""
    priors, risk_sets, (count, n_causes, slots) = data.priors, data.risk_sets, records.events.shape
    edges = extended(data.edges)
    starts, widths = edges[:-1], jnp.diff(edges)
    middles = starts + widths / 2
    shapes = priors.concentration_shape + records.events.any(axis=1).sum(axis=1).astype(float)
    spots = uniforms(shifted(key, 1, 1), (count, len(widths)), 1, widths.dtype, fused=True)[0]

    def draw(inputs: tuple[Latent, Array, Array, Array]) -> Draw:
        latent, number, variate, spot = inputs
        own_key = shifted(key, number, 0)
        exposure = Exposure.of(
            risk_sets, Kernel(kernel, latent.kernel), risk_sets.at_risk(latent.coefficients)
        )
        points = jnp.concatenate([data.nodes, latent.locations, middles])
        rates = Rates.of(priors, exposure.at(risk_sets, points, risk_sets.place(points)), n_causes)
        at_nodes, rates = rates.split(len(data.nodes))
        concentration = variate / (priors.concentration_rate + root_integral(data, at_nodes.root))
        leaf_shapes, root_shapes = seated_shapes(priors, latent.events, latent.tables, len(widths))
        base = jnp.pad(concentration * widths, (slots, 0))
        root = priors.root.draw_masses(shifted(own_key, 2, 1), base, rates.root, root_shapes)
        masses = priors.leaf.draw_masses(shifted(own_key, 4, 1), root[None], rates.leaf, leaf_shapes)
        return Draw(
            *latent[1:], concentration, jnp.append(latent.locations, starts + widths * spot), *rates, masses
        )

    return jax.lax.map(draw, (records, jnp.arange(count), gamma(key, shapes), spots))
