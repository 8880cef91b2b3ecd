"""Hamiltonian moves of the large masses, the kernel and the coefficients, with no event allocated.

Given the allocation, a mass with n events can change by about one part in the root of n, so the Gibbs steps
alone would need n sweeps to move it. A trajectory covers that ground in a straight line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hcrm.blocked.masses import logged
from hcrm.blocked.state import ByCell, Data, Exits, State, spread
from hcrm.gibbs.sweep import acceptance, gain, log_coefficient_prior, propose_coefficients
from hcrm.model.kernels import KERNELS, Kernel
from riskrace.sampling.hamiltonian import leapfrog
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import to_normal

_LEAPFROG_STEPS = 16
_ACCEPTANCE = 0.75


class Large(NamedTuple):
    """The masses that a move may change, each as an amplitude: twice the root of its expected events, x.

    On that scale the data give each a precision of at most 1, whatever the kernel and the coefficients. A
    mass is `chosen` with probability ``(x / (1 + x))^2``, which `log_density` accounts for.
    """

    state: State
    data: Data
    counts: ByCell
    at_risk: Float[Array, "sets cells"]
    chosen: Bool[Array, "causes cells"]
    amplitudes: ByCell

    @classmethod
    def of(
        cls, key: PRNGKeyArray, state: State, data: Data, exits: Exits, at_risk: Array, spread: Array
    ) -> "Large":
        expected = state.masses * _yields(data, at_risk, spread)
        chosen = uniforms(key, expected.shape, 1, expected.dtype)[0] < (expected / (1 + expected)) ** 2
        return cls(state, data, exits.counts, at_risk, chosen, jnp.where(chosen, 2 * jnp.sqrt(expected), 1))

    def masses(self, amplitudes: ByCell, at_risk: Array, spread: Array) -> ByCell:
        """All the masses, when the chosen ones have these amplitudes."""
        return jnp.where(
            self.chosen, amplitudes**2 / 4 / _yields(self.data, at_risk, spread), self.state.masses
        )

    def log_density(self, amplitudes: ByCell, at_risk: Array, spread: Array) -> Array:
        """The log posterior, up to a constant that keeps every cell's term small enough for float32."""
        masses, counts, data = self.masses(amplitudes, at_risk, spread), self.counts, self.data
        gains, expected = masses @ spread.T, masses * _yields(data, at_risk, spread)
        ratios = jnp.where(counts > 0, gains * jnp.maximum(self.at_risk, 1e-3) / jnp.maximum(counts, 1), 1)
        likelihood = counts * jnp.log(ratios) + (counts - gains * at_risk)
        prior = data.leaf_density(logged(jnp.where(self.chosen, masses, 1)), logged(self.state.root)[None])
        own = prior - data.priors.tilt * masses + 1.5 * jnp.log(amplitudes**2)
        choice = jnp.where(self.chosen, own, jnp.log1p(2 * expected)) - 2 * jnp.log1p(expected)
        return (likelihood + choice).sum()


def move_masses(
    key: PRNGKeyArray, state: State, data: Data, exits: Exits, at_risk: Array, name: str
) -> State:
    """A trajectory of the large masses and the log of the kernel's parameters."""
    priors, size = data.priors, len(state.kernel)
    large = Large.of(
        shifted(key, 1, 1), state, data, exits, at_risk, spread(Kernel(name, state.kernel), data.edges)
    )

    def parts(position: Array) -> tuple[Array, Array, Array]:
        parameters = state.kernel * jnp.exp(position[:size, 0])
        return (
            parameters,
            position[size:].reshape(state.masses.shape),
            spread(Kernel(name, parameters), data.edges),
        )

    def log_density(position: Array) -> Array:
        parameters, amplitudes, matrix = parts(position)
        prior = priors.kernel_shape * position[:size, 0] - priors.kernel_rate * parameters
        return large.log_density(amplitudes, at_risk, matrix) + prior.sum()

    # The amplitudes absorb the height, so that the events say little about it.
    felt = jnp.array([float(one != "height") for one in KERNELS[name]])
    units = jax.lax.rsqrt(
        priors.kernel_shape + large.chosen.sum(dtype=float) + 16 + felt * exits.counts.sum() / 4
    )
    position = jnp.append(jnp.zeros(size), large.amplitudes)[:, None]
    noise, (jitter, chance) = (
        uniforms(key, position.shape, 1, units.dtype)[0],
        uniforms(key, (), 2, units.dtype, 1),
    )
    end, densities, lost = leapfrog(
        lambda position: jax.value_and_grad(log_density)(position)[::-1],
        position,
        to_normal(noise),
        jnp.append(units, large.chosen.astype(float))[:, None, None],
        jnp.exp(state.log_steps[0]) * (0.5 + jitter),
        _LEAPFROG_STEPS,
    )
    accepted = acceptance(densities[-1] - densities[0] + lost.sum())
    parameters, amplitudes, matrix = parts(end)
    return state._replace(
        masses=jnp.where(chance < accepted, large.masses(amplitudes, at_risk, matrix), state.masses),
        kernel=jnp.where(chance < accepted, parameters, state.kernel),
        log_steps=state.log_steps.at[0].add(gain(state.sweeps, data.warmup) * (accepted - _ACCEPTANCE)),
    )


def move_coefficients(
    key: PRNGKeyArray, state: State, data: Data, exits: Exits, spread: Array
) -> tuple[State, Array]:
    """A trajectory of the coefficients at fixed amplitudes. Also gives the new `Data.at_risk`."""
    risks = data.risks(state.coefficients)
    at_risk = jnp.maximum(data.at_risk(exits, risks), 0)
    if not state.coefficients.size:
        return state, at_risk
    large = Large.of(shifted(key, 1, 1), state, data, exits, at_risk, spread)

    def log_density(coefficients: Array) -> tuple[Array, Array]:
        # Only the change is summed over the rows, so its rounding does not grow with their number.
        change = coefficients - state.coefficients
        moved = jnp.maximum(at_risk + data.at_risk(exits, risks * jnp.expm1(change @ data.design)), 0)
        prior = log_coefficient_prior(data.priors, coefficients, state.scales).sum()
        return large.log_density(large.amplitudes, moved, spread) + (
            exits.totals * change
        ).sum() + prior, moved

    proposal, moved, taken, log_steps = propose_coefficients(key, state, data, log_density)
    return state._replace(
        coefficients=jnp.where(taken, proposal, state.coefficients),
        masses=jnp.where(taken, large.masses(large.amplitudes, moved, spread), state.masses),
        log_steps=log_steps,
    ), jnp.where(taken, moved, at_risk)


def _yields(data: Data, at_risk: Array, spread: Array) -> Array:
    """About how many events a unit of mass in each cell gives. It is positive even with nobody at risk."""
    return at_risk @ spread + data.priors.tilt + 1
