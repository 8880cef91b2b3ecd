"""The updates of the measures and the concentration, given how many events each mass holds."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked.state import ByCell, Data, State
from hcrm.gibbs.rates import Rates
from riskrace.numerics import varying
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import log_gamma, to_normal

_ROOT_STEPS = 3


def logged(masses: Array) -> Array:
    """The logs of masses, some of which may have underflowed."""
    return jnp.log(jnp.maximum(masses, 1e-36))


def update_root(key: PRNGKeyArray, state: State, data: Data, rates: Rates) -> State:
    """Random-walk steps on the concentration and on the root's masses where there are events; then the rest.

    All masses without events are integrated out, so `update_masses` must come next.
    """
    priors, held, widths = data.priors, state.seated > 0, jnp.diff(data.edges)
    used, independent, log_masses = held.any(axis=0), priors.root_discount >= 1, logged(state.masses)
    exponents = priors.leaf.exponent(jnp.log(rates.leaf))
    unexposed = (rates.leaf <= priors.leaf.rate(jnp.zeros(()))).all(axis=0)
    idle = jnp.where(used | unexposed, 0, widths * priors.root.exponent(jnp.log(rates.root))).sum()

    def terms(log_concentration: Array, log_root: Array) -> Array:
        """The log density in each cell that has events."""
        log_base = log_concentration + logged(widths)
        own = data.root_density(log_root, log_base) - priors.root_tilt * jnp.exp(log_root)
        log_root = jnp.where(independent, log_base, log_root)[None]
        leaves = jnp.where(held, data.leaf_density(log_masses, log_root), -jnp.exp(log_root) * exponents)
        return jnp.where(used, jnp.where(independent, 0, own) + leaves.sum(axis=0), 0)

    def step(current: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (level, log_root), (noise, log_chance) = current, inputs
        before, tried = terms(level, log_root), log_root + 1.5 * noise[1:]
        after = terms(level, tried)
        taken = log_chance[1:] < after - before
        log_root, before = jnp.where(taken, tried, log_root), jnp.where(taken, after, before)
        tried = level + 2 * noise[0] * jax.lax.rsqrt(priors.concentration_shape + used.sum(dtype=float))
        change = (terms(tried, log_root) - before).sum() + priors.concentration_shape * (tried - level)
        change -= (priors.concentration_rate + idle) * (jnp.exp(tried) - jnp.exp(level))
        return (jnp.where(log_chance[0] < change, tried, level), log_root), None

    noise, chances = uniforms(key, (_ROOT_STEPS, 1 + len(widths)), 2, widths.dtype)
    start = varying((jnp.log(state.concentration), logged(state.root)))
    level, log_root = jax.lax.scan(step, start, (to_normal(noise), jnp.log(chances)))[0]
    fresh = priors.root.draw_masses(shifted(key, 1, 1), jnp.exp(level) * widths, rates.root, jnp.zeros(()))
    return state._replace(
        concentration=jnp.exp(level),
        root=jnp.where(used & (priors.root_discount < 1), jnp.exp(log_root), fresh),
    )


def update_masses(key: PRNGKeyArray, state: State, data: Data, rates: Rates) -> ByCell:
    """Draw the masses without events. Each of the others gets a gamma proposal close to its own law."""
    leaf, counts, root = data.priors.leaf, jnp.maximum(state.seated, 1), state.root[None]
    shapes = counts - leaf.discount + root * (rates.leaf / counts) ** leaf.discount
    old, new = logged(state.masses), log_gamma(key, shapes) - jnp.log(rates.leaf)
    change = data.leaf_density(new, logged(root)) - data.leaf_density(old, logged(root))
    chances = uniforms(key, shapes.shape, 1, shapes.dtype, stream=64)[0]
    held = jnp.where(jnp.log(chances) < change + (counts - shapes) * (new - old), jnp.exp(new), state.masses)
    fresh = leaf.draw_masses(shifted(key, 1, 1), root, rates.leaf, jnp.zeros(()))
    return jnp.where(state.seated > 0, held, fresh)
