"""Generalised gamma completely random measures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from riskrace.numerics import varying
from riskrace.sampling.philox import shifted, uniforms
from riskrace.sampling.variates import log_gamma

#: How many jumps of each mass are drawn one by one.
EXACT_JUMPS = 4
#: Where nobody is at risk a stable measure has rate 0. Rates stay above this, and masses below its inverse.
_LEAST_RATE = 1e-18


class Seatings(NamedTuple):
    """The ways for n events to fill r tables, at index [n, r], where that is possible.

    Their total weight is the generalised Stirling number S(n, r). The chance that a given event sits alone
    is S(n - 1, r - 1) / S(n, r).
    """

    log_weights: Float[Array, "events+1 width"]
    chances_alone: Float[Array, "events+1 width"]


class GeneralisedGamma(NamedTuple):
    """The measure whose jumps s have intensity ``s^(-1-discount) exp(-tilt s) / Gamma(1 - discount)``.

    Data raise the tilt by an exposure, and the sum is here called the rate. The family holds the gamma
    measure (discount 0), the stable (tilt 0), the inverse Gaussian (discount 1/2) and, as the limit at
    discount 1, the base measure itself.
    """

    discount: Array | float
    tilt: Array | float

    def rate(self, exposure: Array) -> Array:
        """The tilt after an exposure."""
        return jnp.maximum(self.tilt + exposure, _LEAST_RATE)

    def exponent(self, log_rate: Array) -> Array:
        """The Laplace exponent (psi) at the exposure that gives this rate."""
        return jnp.maximum(self._power(log_rate) - self._power(jnp.log(self.tilt)), 0)

    def exposed(self, rate: Array, exposure: Array) -> tuple[Array, Array, Array]:
        """Add an exposure: the growth of the log rate and of the exponent, and the new rate^discount."""
        growth = jnp.log1p(exposure / rate)
        power = jnp.exp(self.discount * (jnp.log(rate) + growth))
        return growth, -power * self._power(-growth), power

    def draw_masses(self, key: PRNGKeyArray, base: Array, rate: Array, seated: Array) -> Array:
        """The posterior mass of sets with base measure `base`, each with an atom of gamma shape `seated`.

        Picked in proportion to their size, the jumps are Gamma(1 - discount) variates over rates that rise
        as a Poisson process in the exponent. What is left after `EXACT_JUMPS` of them is generalised gamma
        at the last rate, and is drawn as the shifted gamma variate with the same first three cumulants.
        The key's next shift is used too.
        """
        discount, (base, rate, seated) = self.discount, jnp.broadcast_arrays(base, rate, seated)
        waits = -jnp.log(uniforms(key, (EXACT_JUMPS, *base.shape), 1, base.dtype, fused=True)[0])
        log_base, log_rate = jnp.log(jnp.maximum(base, _LEAST_RATE**2))[None], jnp.log(rate)[None]
        arrivals = jnp.cumsum(waits, axis=0) * jnp.exp(jnp.minimum(-log_base - discount * log_rate, 80))
        growth = jnp.where(discount > 0, jnp.log1p(discount * arrivals) / self._divisor, arrivals)
        log_rates = log_rate + growth

        log_rest = log_base + (discount - 1) * log_rates[-1:]
        log_scale = jnp.log1p(-discount / 2) - log_rates[-1:]
        rest_shape = (1 - discount) / (1 - discount / 2) ** 2 * jnp.exp(log_base + discount * log_rates[-1:])
        shapes = jnp.concatenate([jnp.full_like(waits, 1 - discount), rest_shape, seated[None]])
        parts = jnp.exp(
            log_gamma(shifted(key, 1, 1), shapes) + jnp.concatenate([-log_rates, log_scale, -log_rate])
        )
        unseated = parts[:-1].sum(axis=0) + discount / (2 - discount) * jnp.exp(log_rest[0])
        return jnp.minimum(jnp.where(base > 0, unseated, 0) + parts[-1], 1 / _LEAST_RATE)

    def log_rising(self, most: int) -> Float[Array, " most+1"]:
        """For each order m, the log of the cumulant's constant, Gamma(m - discount) / Gamma(1 - discount)."""
        return jnp.pad(jnp.cumsum(jnp.log(jnp.arange(1.0, most) - self.discount)), (2, 0))

    def seatings(self, most_events: int, width: int) -> Seatings:
        """Tabulate the generalised Stirling numbers, by a recursion on their ratios that cannot overflow."""
        tables = jnp.arange(float(width))

        def add_event(ratio: Array, seated: Array) -> tuple[Array, tuple[Array, Array]]:
            """`ratio` holds S(seated, r - 1) / S(seated, r), and `growth` S(seated + 1, r) / S(seated, r)."""
            growth = jnp.where((tables > 0) & (tables <= seated), ratio + seated - tables * self.discount, 1)
            chance = jnp.where(tables > seated, 1.0, ratio / growth)
            ratio = jnp.where((tables > 1) & (tables <= seated + 1), chance * jnp.roll(growth, 1), 0)
            return ratio, (chance, growth)

        chances, growths = jax.lax.scan(
            add_event, varying(jnp.zeros_like(tables)), jnp.arange(float(most_events))
        )[1]
        return Seatings(
            *(jnp.pad(part, ((1, 0), (0, 0))) for part in (jnp.cumsum(jnp.log(growths), axis=0), chances))
        )

    @property
    def _divisor(self) -> Array:
        return jnp.where(self.discount > 0, self.discount, 1)

    def _power(self, log_value: Array) -> Array:
        """(value^discount - 1) / discount, and its limit at discount 0."""
        return jnp.where(self.discount > 0, jnp.expm1(self.discount * log_value) / self._divisor, log_value)
