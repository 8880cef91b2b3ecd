"""The marginal Gibbs sweep. The measures and the concentration are integrated out of every update."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.gibbs.allocation import allocate_events
from hcrm.gibbs.locations import move_locations
from hcrm.gibbs.rates import Rates, root_integral
from hcrm.gibbs.regrouping import regroup
from hcrm.gibbs.state import Data, State
from hcrm.model.exposure import Exposure
from hcrm.model.kernels import Kernel
from hcrm.model.priors import Priors
from riskrace.numerics import varying
from riskrace.sampling.hamiltonian import leapfrog
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import to_normal

_LEAPFROG_STEPS = 2
_KERNEL_STEPS = 2
_KERNEL_ACCEPTANCE = 0.44
_COEFFICIENT_ACCEPTANCE = 0.8


@dataclass(frozen=True)
class Sweep:
    """One pass over everything, for the named kernel."""

    kernel: str

    def __call__(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, None]:
        keys = [shifted(key, number, 1) for number in range(6)]
        places = data.risk_sets.place(state.locations)
        if state.coefficients.size:
            state = update_coefficients(keys[0], state, data, Kernel(self.kernel, state.kernel), places)
            state = state._replace(
                scales=update_scales(keys[1], state.scales, state.coefficients, data.priors)
            )
        state, exposure, integral = update_kernel(keys[2], state, data, self.kernel, places)
        sites, candidates = move_locations(keys[3], state, data, exposure)
        state, sites = regroup(keys[4], state, data, exposure.kernel, sites, candidates, integral)
        state = allocate_events(keys[5], state, data, exposure.kernel, sites, integral)
        return state._replace(sweeps=state.sweeps + 1), None


def log_marginal(state: State, data: Data, exposure: Exposure, places: Array) -> tuple[Array, Array]:
    """The terms of the log marginal law that depend on the exposure, and the `root_integral`."""
    priors, (n_causes, capacity) = data.priors, state.events.shape
    points, places = jnp.append(state.locations, data.nodes), jnp.append(places, data.node_places)
    rates = Rates.of(priors, exposure.at(data.risk_sets, points, places), n_causes)
    seated, at_nodes = rates.split(capacity)
    integral = root_integral(data, at_nodes.root)
    shape = priors.concentration_shape + (state.tables.sum(axis=0) > 0).sum()
    cumulants = seated.log_cumulants(priors, state.events, state.tables).sum()
    return cumulants - shape * jnp.log(priors.concentration_rate + integral), integral


def update_coefficients(key: PRNGKeyArray, state: State, data: Data, kernel: Kernel, places: Array) -> State:
    """A Hamiltonian move of the coefficients."""
    sets = len(state.coefficients)
    members = data.real[None] & (state.causes[None] % sets == jnp.arange(sets)[:, None])
    totals = members.astype(float) @ data.design

    def log_density(coefficients: Array) -> tuple[Array, None]:
        exposure = Exposure.of(data.risk_sets, kernel, data.risk_sets.at_risk(coefficients))
        prior = log_coefficient_prior(data.priors, coefficients, state.scales).sum()
        return log_marginal(state, data, exposure, places)[0] + (totals * coefficients).sum() + prior, None

    proposal, _, taken, log_steps = propose_coefficients(key, state, data, log_density)
    return state._replace(coefficients=jnp.where(taken, proposal, state.coefficients), log_steps=log_steps)


def propose_coefficients(
    key: PRNGKeyArray, state: Any, data: Any, log_density: Callable[[Array], tuple[Array, Any]]
) -> tuple[Array, Any, Array, Array]:
    """A short trajectory for either sampler, in coordinates where the law is nearly standard normal.

    It gives its end, the second result of `log_density` there, whether it is accepted, and the step sizes.
    """
    spreads = jax.lax.rsqrt(data.curvatures + _scales(data.priors, state.scales)[:, None] ** -2)
    noise, chance = uniforms(key, state.coefficients.shape, 2, spreads.dtype)
    jitter = uniforms(key, (), 1, spreads.dtype, stream=1)[0]
    proposal, (densities, others), lost = leapfrog(
        lambda coefficients: jax.value_and_grad(log_density, has_aux=True)(coefficients)[::-1],
        state.coefficients,
        to_normal(noise),
        spreads[:, :, None] * data.directions.mT,
        jnp.exp(state.log_steps[-1]) * (0.7 + 0.6 * jitter),
        _LEAPFROG_STEPS,
    )
    accepted = acceptance(densities[-1] - densities[0] + lost.sum())
    log_steps = state.log_steps.at[-1].add(
        gain(state.sweeps, data.warmup) * (accepted - _COEFFICIENT_ACCEPTANCE)
    )
    return proposal, jax.tree.map(lambda leaf: leaf[-1], others), chance[0, 0] < accepted, log_steps


def update_scales(key: PRNGKeyArray, scales: Array, coefficients: Array, priors: Priors) -> Array:
    """A random-walk step on the prior scale of each set of coefficients."""
    noise, chance = uniforms(key, scales.shape, 2, scales.dtype)
    step = 2.4 * jax.lax.rsqrt(1 + coefficients.shape[1] * priors.scale_spread**2)
    proposal = scales + step * to_normal(noise)
    before, after = (log_coefficient_prior(priors, coefficients, one) for one in (scales, proposal))
    return jnp.where(chance < acceptance(after - before), proposal, scales)


def update_kernel(
    key: PRNGKeyArray, state: State, data: Data, name: str, places: Array
) -> tuple[State, Exposure, Array]:
    """Random-walk steps on the log of each kernel parameter. Also gives the new exposure and integral."""
    priors, size = data.priors, len(state.kernel)
    at_risk = data.risk_sets.at_risk(state.coefficients)
    lags = jnp.where(data.real, data.times - state.locations[state.slots], 0)
    count, total_lag, longest = data.real.sum(), lags.sum(), lags.max()
    noise, chances = uniforms(key, (_KERNEL_STEPS * size + 1,), 2, lags.dtype)
    # The first step has length 0. It evaluates the current state, without compiling the density again.
    turns = jnp.pad(jnp.tile(jnp.eye(size), (_KERNEL_STEPS, 1)), ((1, 0), (0, 0)))
    moves = turns * to_normal(noise)[:, None] * jnp.exp(state.log_steps[None, :-1])

    def step(current: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        move, chance = inputs
        kernel = Kernel(name, current[0] * jnp.exp(move))
        exposure = Exposure.of(data.risk_sets, kernel, at_risk)
        value, integral = log_marginal(state, data, exposure, places)
        value += count * jnp.log(kernel.height) - kernel.decay * total_lag
        value += (
            priors.kernel_shape * jnp.log(kernel.parameters) - priors.kernel_rate * kernel.parameters
        ).sum()
        accepted = acceptance(jnp.where(longest <= kernel.bandwidth, value, -jnp.inf) - current[1])
        proposal = (kernel.parameters, value, exposure.ahead, integral)
        taken = (chance < accepted) | ~move.any()
        return tuple(jnp.where(taken, *pair) for pair in zip(proposal, current, strict=True)), accepted

    start: tuple[Array, ...] = (state.kernel, jnp.zeros(()), jnp.zeros_like(at_risk), jnp.zeros(()))
    (parameters, _, ahead, integral), acceptances = jax.lax.scan(step, varying(start), (moves, chances))
    log_steps = state.log_steps.at[:-1].add(
        gain(state.sweeps, data.warmup) * (acceptances[-size:] - _KERNEL_ACCEPTANCE)
    )
    state = state._replace(kernel=parameters, log_steps=log_steps)
    return state, Exposure(Kernel(name, parameters), at_risk, ahead), integral


def _scales(priors: Priors, variates: Array) -> Array:
    return priors.coefficient_scale * jnp.exp(priors.scale_spread * variates)  # type: ignore[return-value]


def log_coefficient_prior(priors: Priors, coefficients: Array, variates: Array) -> Float[Array, " sets"]:
    """The log prior of each set of coefficients, and of the variate behind its scale."""
    scales, df = _scales(priors, variates)[:, None], priors.coefficient_df
    terms = -(df + 1) / 2 * jnp.log1p((coefficients / scales) ** 2 / df) - jnp.log(scales)
    return terms.sum(axis=1) - variates**2 / 2


def acceptance(log_ratio: Array) -> Array:
    """The chance of accepting a proposal. It is 0 if the ratio is not a number."""
    return jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)


def gain(sweeps: Array, warmup: Array) -> Array:
    """How fast step sizes adapt: ever more slowly in warm-up, and not at all afterwards."""
    return jnp.where(sweeps < warmup, 2 * (sweeps + 10.0) ** -0.6, 0).astype(float)
