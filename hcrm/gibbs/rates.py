"""The posterior rates of the measures, through which the times at risk enter every formula."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hcrm.gibbs.state import Data
from hcrm.model.priors import Priors


class Rates(NamedTuple):
    """The posterior rates at some locations: beta + K_d for each cause, and beta0 + sum of psi(K_d)."""

    leaf: Float[Array, "causes ..."]
    root: Float[Array, "..."]

    @classmethod
    def of(cls, priors: Priors, exposures: Float[Array, "sets ..."], n_causes: int) -> "Rates":
        """From the exposures of each set of coefficients."""
        leaf = priors.leaf.rate(exposures)
        root = priors.root.rate(priors.leaf.exponent(jnp.log(leaf)).sum(axis=0) * (n_causes // len(leaf)))
        return cls(jnp.broadcast_to(leaf, (n_causes, *leaf.shape[1:])), root)

    def split(self, size: int) -> "tuple[Rates, Rates]":
        """The rates at the first `size` locations, and at the others."""
        return Rates(self.leaf[:, :size], self.root[:size]), Rates(self.leaf[:, size:], self.root[size:])

    def log_cumulants(self, priors: Priors, events: Array, tables: Array) -> Array:
        """The log of each location's factor in the paper's equation 17, as far as it depends on the rates."""
        served = tables.sum(axis=0)
        leaves = ((priors.discount * tables - events) * jnp.log(self.leaf)).sum(axis=0)
        return leaves + jnp.where(served > 0, priors.root_discount - served, 0) * jnp.log(self.root)


def root_integral(data: Data, root_rates: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The integral over all locations of the root's Laplace exponent."""
    return (data.node_weights * data.priors.root.exponent(jnp.log(root_rates))).sum()
