"""The laws of the noise in a warped event time, stable far into both tails."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float
from scipy.special import ndtri_exp

from riskrace.numerics import log1mexp

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: Above this, the normal hazard comes from Laplace's continued fraction.
_TAIL = 8.0
_TAIL_TERMS = 10
#: Above this, an exponential goes on along its tangent.
_LARGEST_EXPONENT = 30.0
_LOG_LOG_TWO = math.log(math.log(2))


class Normal:
    """Standard normal noise: the accelerated failure time model."""

    @staticmethod
    def log_density(z: Array) -> Array:
        return -0.5 * z**2 - _LOG_ROOT_TWO_PI

    @staticmethod
    def cumulative_hazard(z: Array) -> Array:
        return _normal_cumulative_hazard(z)

    @staticmethod
    def log_hazard(z: Array) -> Array:
        near = Normal.log_density(z) + _normal_cumulative_hazard(z)
        return jnp.where(z > _TAIL, jnp.log(z + _tail_excess(z)), near)

    @staticmethod
    def log_between(lower: Array, upper: Array) -> Array:
        """The log probability of an interval, taken in the tail where it does not cancel."""
        flip = lower + upper < 0
        near, far = _normal_cumulative_hazard(
            jnp.where(flip[None], jnp.stack([-upper, -lower]), jnp.stack([lower, upper]))
        )
        return log1mexp(far - near) - near

    @staticmethod
    def reaching(cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of `cumulative_hazard`, for constants."""
        return -ndtri_exp(-cumulative_hazard)


class Extreme:
    """Minimum extreme-value noise. On log time it gives proportional hazards with a Weibull baseline."""

    @staticmethod
    def log_density(z: Array) -> Array:
        return z - bounded_exp(z)

    @staticmethod
    def cumulative_hazard(z: Array) -> Array:
        return bounded_exp(z)

    @staticmethod
    def log_hazard(z: Array) -> Array:
        return z

    @staticmethod
    def log_between(lower: Array, upper: Array) -> Array:
        """The log probability of an interval."""
        return log_extreme_cdf(upper + log1mexp(upper - lower)) - bounded_exp(lower)

    @staticmethod
    def reaching(cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of `cumulative_hazard`, for constants."""
        return np.log(cumulative_hazard)


class Skewed(eqx.Module):
    """Noise with a shape for each cause: normal at `skew` 0, and extreme-value in the limit at 1.

    With l the log of the normal cumulative hazard and ``c = 1 - skew``, the log of this law's is
    ``l(0) + (l(c z) - l(0)) / c``. It rises for every c. Arrays have the causes on their first axis.
    """

    skew: Float[Array, " causes"]

    def log_density(self, z: Array) -> Array:
        level, log_slope = self.to_extreme(z)
        return Extreme.log_density(level) + log_slope

    def cumulative_hazard(self, z: Array) -> Array:
        return bounded_exp(self.to_extreme(z)[0])

    def log_hazard(self, z: Array) -> Array:
        level, log_slope = self.to_extreme(z)
        return level + log_slope

    def log_between(self, lower: Array, upper: Array) -> Array:
        """The log probability of an interval."""
        return Extreme.log_between(self.to_extreme(lower)[0], self.to_extreme(upper)[0])

    def reaching(self, cumulative_hazard: np.ndarray) -> Float[Array, "causes levels"]:
        """The inverse of `cumulative_hazard`, for constants."""
        return self.from_extreme(jnp.asarray(np.log(cumulative_hazard), self.skew.dtype).reshape(1, -1))

    def to_extreme(self, z: Array) -> tuple[Array, Array]:
        """The log cumulative hazard, and the log of its slope."""
        bend = self._bend(z.ndim)
        level, log_slope = _normal_level(bend * z)
        return _LOG_LOG_TWO + (level - _LOG_LOG_TWO) / bend, log_slope

    def from_extreme(self, level: Array) -> Array:
        """The noise that has a given log cumulative hazard."""
        bend = self._bend(level.ndim)
        normal = jnp.clip(jnp.exp(_LOG_LOG_TWO + bend * (level - _LOG_LOG_TWO)), 1e-30, 80)
        tail = ndtri(jnp.minimum(jnp.exp(-normal), -jnp.expm1(-normal)))
        return jnp.where(normal < math.log(2), tail, -tail) / bend

    def _bend(self, axes: int) -> Array:
        return off_zero(1 - self.skew).reshape(-1, *[1] * (axes - 1))


Law = type[Normal] | type[Extreme] | Skewed


def shaped(law: Law, skew: Array | None) -> Law:
    """The law that a learnt `skew` stands for, or `law` if there is none."""
    return law if skew is None else Skewed(skew)


def off_zero(x: Array) -> Array:
    """Step over a removable singularity at 0, by less than rounding would cost there. The slope stays 1."""
    least = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    return x + jax.lax.stop_gradient(jnp.where(jnp.abs(x) < least, least - x, 0))


def bounded_exp(z: Array) -> Array:
    """``exp(z)``, growing only linearly where its square would leave the range of float32."""
    large = z > _LARGEST_EXPONENT
    return jnp.exp(jnp.where(large, _LARGEST_EXPONENT, z)) * jnp.where(large, 1 + z - _LARGEST_EXPONENT, 1)


def log_extreme_cdf(z: Array) -> Array:
    """``log(1 - exp(-exp(z)))``."""
    rate = jnp.exp(jnp.minimum(z, 6.0))
    small = z < -7
    return jnp.where(small, z - rate / 2 + rate**2 / 24, log1mexp(jnp.where(small, 1, rate)))


def _tail_excess(z: Array) -> Array:
    """The normal hazard minus z, for z above `_TAIL`."""
    z = jnp.maximum(z, _TAIL)
    below, above = jnp.ones_like(z), jnp.zeros_like(z)
    inverse_square = 1 / z**2
    for term in range(_TAIL_TERMS, 1, -1):  # as a ratio of polynomials, which needs a single division
        below, above = below + above, term * inverse_square * below
    return below / (z * (below + above))


# Each derivative below is written with the functions themselves. The third derivative, which the gradient of
# the evidence needs, is then a short expression that does not cancel in the tail.


@jax.custom_jvp
def _normal_cumulative_hazard(z: Array) -> Array:
    tail = 0.5 * erfc(jnp.abs(z) * math.sqrt(0.5))
    logged = jnp.log(jnp.where(z > _TAIL, z + _tail_excess(z), tail))
    return jnp.where(z > _TAIL, logged - Normal.log_density(z), jnp.where(z < 0, -jnp.log1p(-tail), -logged))


@_normal_cumulative_hazard.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _normal_cumulative_hazard(*primals), _normal_hazard(*primals)[0] * tangents[0]


@jax.custom_jvp
def _normal_hazard(z: Array) -> tuple[Array, Array]:
    """The hazard, and its excess over z."""
    near = jnp.exp(Normal.log_density(z)) / (0.5 * erfc(jnp.minimum(z, _TAIL) * math.sqrt(0.5)))
    excess = _tail_excess(z)
    return jnp.where(z > _TAIL, z + excess, near), jnp.where(z > _TAIL, excess, near - z)


@_normal_hazard.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    hazard, excess = _normal_hazard(*primals)
    slope = hazard * excess
    return (hazard, excess), (slope * tangents[0], (slope - 1) * tangents[0])


@jax.custom_jvp
def _normal_level(z: Array) -> tuple[Array, Array]:
    """The log of the normal cumulative hazard, and the log of its slope. Far left it is a parabola."""
    inside, beyond = jnp.maximum(z, -_TAIL), jnp.maximum(-_TAIL - z, 0)
    level = jnp.log(_normal_cumulative_hazard(inside))
    slope = _normal_hazard(inside)[0] * jnp.exp(-level)
    return level - beyond * (slope + beyond / 2), jnp.log(slope + beyond)


@_normal_level.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z,), (level, log_slope) = primals, _normal_level(*primals)
    slope = jnp.exp(log_slope)
    bend = jnp.where(z < -_TAIL, -1 / slope, _normal_hazard(z)[1] - slope)
    return (level, log_slope), (slope * tangents[0], bend * tangents[0])
