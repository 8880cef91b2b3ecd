"""The marginal Gibbs sweep. The measures and the concentration are integrated out of every update."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hcrm.allocation import allocate_events, draw_candidates
from hcrm.exposure import Exposure
from hcrm.kernels import Kernel
from hcrm.priors import Priors
from hcrm.state import Data, State, first_times
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import categorical, to_normal

_LEAPFROG_STEPS = 2
_LOCATION_TRIES = 4
_KERNEL_ACCEPTANCE = 0.44
_COEFFICIENT_ACCEPTANCE = 0.8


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


@dataclass(frozen=True)
class Sweep:
    """One pass over everything, for the named kernel."""

    kernel: str

    def __call__(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, None]:
        keys = [shifted(key, 8 * number, 1) for number in range(5)]
        places = data.risk_sets.place(state.locations)
        if state.coefficients.size:
            state = update_coefficients(keys[0], state, data, Kernel(self.kernel, state.kernel), places)
            state = update_scales(keys[1], state, data.priors)
        state, exposure, integral = update_kernel(keys[2], state, data, self.kernel, places)
        state, rates = move_locations(keys[3], state, data, exposure)
        state = allocate_events(keys[4], state, data, exposure.kernel, *rates, integral)
        return state._replace(sweeps=state.sweeps + 1), None


def root_integral(data: Data, root_rates: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The integral over all locations of the root's Laplace exponent."""
    return (data.node_weights * data.priors.root.exponent(jnp.log(root_rates))).sum()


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
    """A short Hamiltonian trajectory, in coordinates where the conditional law is nearly standard normal."""
    sets = len(state.coefficients)
    members = data.real[None] & (state.causes[None] % sets == jnp.arange(sets)[:, None])
    totals = members.astype(float) @ data.design
    spreads = jax.lax.rsqrt(data.curvatures + _scales(data.priors, state.scales)[:, None] ** -2)
    noise, chance = uniforms(key, state.coefficients.shape, 2, spreads.dtype)
    jitter = uniforms(key, (), 1, spreads.dtype, stream=1)[0]
    step = jnp.exp(state.log_steps[-1]) * (0.7 + 0.6 * jitter)

    def moved(offset: Array) -> Array:
        return state.coefficients + (data.directions * (spreads * offset)[:, None]).sum(axis=2)

    def log_density(offset: Array) -> Array:
        coefficients = moved(offset)
        exposure = Exposure.of(data.risk_sets, kernel, data.risk_sets.at_risk(coefficients))
        prior = _log_coefficient_prior(data.priors, coefficients, state.scales).sum()
        return log_marginal(state, data, exposure, places)[0] + (totals * coefficients).sum() + prior

    def leap(carry: tuple[Array, Array], inner: Array) -> tuple[tuple[Array, Array], Array]:
        """The kicks before and after one gradient. The trajectory's two ends each lack one of them."""
        offset, momentum = carry
        value, gradient = jax.value_and_grad(log_density)(offset)
        momentum += inner[0] * step / 2 * gradient
        level = value - (momentum**2).sum() / 2
        momentum += inner[1] * step / 2 * gradient
        return (offset + inner[1] * step * momentum, momentum), level

    number = jnp.arange(_LEAPFROG_STEPS + 1)
    inner = jnp.stack([number > 0, number < _LEAPFROG_STEPS], axis=1).astype(float)
    (offset, _), levels = jax.lax.scan(leap, (jnp.zeros_like(noise), to_normal(noise)), inner)
    acceptance = _acceptance(levels[-1] - levels[0])
    return state._replace(
        coefficients=jnp.where(chance[0, 0] < acceptance, moved(offset), state.coefficients),
        log_steps=state.log_steps.at[-1].add(_gain(state, data) * (acceptance - _COEFFICIENT_ACCEPTANCE)),
    )


def update_scales(key: PRNGKeyArray, state: State, priors: Priors) -> State:
    """A random-walk step on the prior scale of each set of coefficients."""
    noise, chance = uniforms(key, state.scales.shape, 2, state.scales.dtype)
    step = 2.4 * jax.lax.rsqrt(1 + state.coefficients.shape[1] * priors.scale_spread**2)
    proposal = state.scales + step * to_normal(noise)
    before, after = (
        _log_coefficient_prior(priors, state.coefficients, one) for one in (state.scales, proposal)
    )
    return state._replace(scales=jnp.where(chance < _acceptance(after - before), proposal, state.scales))


def update_kernel(
    key: PRNGKeyArray, state: State, data: Data, name: str, places: Array
) -> tuple[State, Exposure, Array]:
    """A random-walk step on the log of each kernel parameter. Also gives the new exposure and integral."""
    priors, size = data.priors, len(state.kernel)
    at_risk = data.risk_sets.at_risk(state.coefficients)
    lags = jnp.where(data.real, data.times - state.locations[state.slots], 0)
    count, total_lag, longest = data.real.sum(), lags.sum(), lags.max()
    noise, chances = uniforms(key, (size + 1,), 2, lags.dtype)
    # The first step has length 0. It evaluates the current state, without compiling the density again.
    moves = jnp.eye(size + 1, size, -1) * to_normal(noise)[:, None] * jnp.exp(state.log_steps[None, :-1])

    def step(current: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        move, chance = inputs
        kernel = Kernel(name, current[0] * jnp.exp(move))
        exposure = Exposure.of(data.risk_sets, kernel, at_risk)
        value, integral = log_marginal(state, data, exposure, places)
        value += count * jnp.log(kernel.height) - kernel.decay * total_lag
        value += (
            priors.kernel_shape * jnp.log(kernel.parameters) - priors.kernel_rate * kernel.parameters
        ).sum()
        acceptance = _acceptance(jnp.where(longest <= kernel.bandwidth, value, -jnp.inf) - current[1])
        proposal = (kernel.parameters, value, exposure.ahead, integral)
        taken = (chance < acceptance) | ~move.any()
        return tuple(jnp.where(taken, *pair) for pair in zip(proposal, current, strict=True)), acceptance

    start = (state.kernel, jnp.zeros(()), jnp.zeros_like(at_risk), jnp.zeros(()))
    (parameters, _, ahead, integral), acceptances = jax.lax.scan(step, start, (moves, chances))
    log_steps = state.log_steps.at[:-1].add(_gain(state, data) * (acceptances[1:] - _KERNEL_ACCEPTANCE))
    state = state._replace(kernel=parameters, log_steps=log_steps)
    return state, Exposure(Kernel(name, parameters), at_risk, ahead), integral


def move_locations(key: PRNGKeyArray, state: State, data: Data, exposure: Exposure) -> tuple[State, Rates]:
    """The acceleration step, and fresh candidates for the empty slots. Also gives the rates at each slot.

    A location lies before its first event, by a gap that is short if it has many. Each is resampled by
    importance among its present value and a few gaps that are spread evenly on a logarithmic scale.
    """
    kernel, (n_causes, capacity) = exposure.kernel, state.events.shape
    sizes = state.events.sum(axis=0)
    first = first_times(data, state.slots, capacity)
    earliest = jnp.zeros(capacity)
    if kernel.bounded:
        earliest = earliest.at[state.slots].max(jnp.where(data.real, data.times - kernel.bandwidth, 0))
    span = jnp.maximum(first - earliest, 0)
    shortest = span / (1 + kernel.decay * span) / (2 * sizes + 1)
    spots = uniforms(key, (_LOCATION_TRIES, capacity), 1, span.dtype)[0]
    gaps = shortest[None] * jnp.expm1(spots * jnp.log1p(span / shortest)[None])
    tries = jnp.concatenate([state.locations[None], first[None] - gaps])
    tries = jnp.where(sizes[None] > 0, tries, draw_candidates(data, spots[0])[None])
    tries = jnp.where(jnp.isnan(tries), state.locations[None], jnp.maximum(tries, 0))

    rates = Rates.of(data.priors, exposure.at(data.risk_sets, tries, data.risk_sets.place(tries)), n_causes)
    gaps = first[None] - tries
    log_weights = rates.log_cumulants(data.priors, state.events[:, None], state.tables[:, None])
    log_weights += jnp.log(gaps + shortest[None]) - kernel.decay * sizes[None] * gaps
    if kernel.bounded:  # rounding must not carry a location out of its last event's reach
        last = jnp.zeros(capacity).at[state.slots].max(jnp.where(data.real, data.times, 0))
        log_weights = jnp.where(last[None] - tries <= kernel.bandwidth, log_weights, -jnp.inf)
    picked = jnp.arange(len(tries))[:, None] == categorical(shifted(key, 1, 1), log_weights, axis=0)[None]

    def pick(values: Array) -> Array:
        return jnp.where(jnp.broadcast_to(picked, values.shape), values, 0).sum(axis=-2)

    return state._replace(locations=pick(tries)), Rates(pick(rates.leaf), pick(rates.root))


def _scales(priors: Priors, variates: Array) -> Array:
    return priors.coefficient_scale * jnp.exp(priors.scale_spread * variates)


def _log_coefficient_prior(priors: Priors, coefficients: Array, variates: Array) -> Float[Array, " sets"]:
    scales, df = _scales(priors, variates)[:, None], priors.coefficient_df
    terms = -(df + 1) / 2 * jnp.log1p((coefficients / scales) ** 2 / df) - jnp.log(scales)
    return terms.sum(axis=1) - variates**2 / 2


def _acceptance(log_ratio: Array) -> Array:
    return jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)


def _gain(state: State, data: Data) -> Array:
    """How fast step sizes adapt: ever more slowly in warm-up, and not at all afterwards."""
    return jnp.where(state.sweeps < data.warmup, 2 * (state.sweeps + 10.0) ** -0.6, 0).astype(float)
