"""The density of the mass that a generalised gamma measure gives to a set: a tilted stable law."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from hcrm.model.measures import GeneralisedGamma

#: Below the first, a discount counts as 0. Above the second, the table is too coarse.
LEAST_DISCOUNT, MOST_DISCOUNT = 1e-3, 0.95
_POINTS, _ANGLES = 512, 2048
_FIRST = -9.0


class MassDensity(NamedTuple):
    """A stable mass x on a base b has a density that depends on ``v = b / (discount x^discount)`` alone.

    By Kanter's (1975) representation, that of log x is a mean over angles of ``E exp(-E)``, where E is
    ``v^(1 / (1 - discount))`` times a function of the angle. `table` has the log of that mean plus the least
    E, against log v. It is straight at both ends.
    """

    measure: GeneralisedGamma
    table: Float[Array, " points"]
    spacing: Float[Array, ""]
    log_least: Float[Array, ""]

    @classmethod
    def of(cls, measure: GeneralisedGamma) -> "MassDensity":
        """Tabulate, by the trapezoid rule in the logit of the angle."""
        discount = jnp.clip(measure.discount, LEAST_DISCOUNT, MOST_DISCOUNT)
        rest, logits = 1 - discount, jnp.linspace(-13.0, 19.0, _ANGLES)
        share, other = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
        whole = jnp.sin(math.pi * jnp.minimum(share, other))
        excess = sum(
            part * jnp.log(jnp.sin(math.pi * part * share) / (part * whole)) for part in (discount, rest)
        )
        excess = jnp.maximum(excess / rest, 0)
        log_least = jnp.log(rest) + discount / rest * jnp.log(discount)
        spacing = (rest * (jnp.log(300 / discount) - log_least) - _FIRST) / (_POINTS - 1)
        least = (log_least + (_FIRST + spacing * jnp.arange(_POINTS, dtype=float)) / rest)[:, None]
        terms = least + excess[None] - jnp.exp(least + (excess + jnp.log(-jnp.expm1(-excess)))[None])
        table = jax.nn.logsumexp(terms + jax.nn.log_softmax(jnp.log(share * other))[None], axis=1)
        return cls(measure, table + jnp.log(discount / rest), spacing, log_least)

    def __call__(self, log_mass: Array, log_base: Array) -> Array:
        """The log density of the log of a mass, less its term ``-tilt * mass``."""
        discount, tilt = jnp.clip(self.measure.discount, LEAST_DISCOUNT, MOST_DISCOUNT), self.measure.tilt
        base, log_v = jnp.exp(log_base), log_base - jnp.log(discount) - discount * log_mass
        place = (log_v - _FIRST) / self.spacing
        left = jnp.clip(place, 0, _POINTS - 2).astype(jnp.int32)
        stable = self.table[left] + (place - left) * (self.table[left + 1] - self.table[left])
        stable -= jnp.exp(jnp.minimum(self.log_least + log_v / (1 - discount), 60))
        gamma = base * (log_mass + jnp.log(jnp.maximum(tilt, 1e-30))) + log_base - gammaln(1 + base)
        return jnp.where(
            self.measure.discount < LEAST_DISCOUNT, gamma, stable + base * tilt**discount / discount
        )
