"""Gamma, Pólya-Gamma, table-count and categorical variates, drawn a whole array at a time.

Every function is pure and un-jitted, broadcasts its parameters and computes in their precision. XLA's time
to compile grows with the number of kernels and loops, so each is written to fuse into very few.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from riskrace.errors import check_choice
from riskrace.numerics import varying
from riskrace.sampling.philox import uniforms

POLYA_GAMMA_METHODS = ("inverse_gaussian", "gamma_sum")

_ATTEMPTS = 13  # each fails with probability under 0.05, so all fail with probability under 1e-16
_FEW_GAMMAS = 512
_FEW_CATEGORIES = 64
_EXACT_TERMS = 4
_LARGEST_TILT = 1e15  # its inverse square is still a normal float32
# Taylor coefficients in c², highest first, of tanh(c/2) / 2c and of (1 - c / sinh c) / c².
_MEAN_SERIES = (-17 / 80640, 1 / 480, -1 / 48, 1 / 4)
_DISPERSION_SERIES = (-127 / 604800, 31 / 15120, -7 / 360, 1 / 6)


def to_normal(uniform: Array) -> Array:
    """Standard normal variates from those of `uniforms`."""
    least = jnp.finfo(uniform.dtype).epsneg
    return math.sqrt(2) * jax.lax.erf_inv(jnp.maximum(2 * uniform - 1, least - 1))


def log_gamma(key: PRNGKeyArray, shape: ArrayLike) -> Float[Array, "..."]:
    """The logarithm of an exact Gamma(shape, 1) variate, which stays finite where the variate underflows.

    Marsaglia and Tsang's (2000) rejection sampler draws Gamma(shape + 1), and a factor U^(1/shape) lowers
    the shape by one. Shape 0 gives -inf. A negative or non-finite shape gives NaN.
    """
    (shape,) = _floats(shape)

    def attempt(number: Array) -> Array:
        """The proposals of the attempts numbered, with NaN for those rejected."""
        size = (*number.shape, *shape.shape)
        number = number.reshape(number.shape + (1,) * shape.ndim)
        place, height, lowering = uniforms(key, shape.shape, 3, shape.dtype, number)
        shapes = jnp.broadcast_to(shape, size)
        centre = shapes + 2 / 3
        normal = to_normal(place)
        step = normal * jax.lax.rsqrt(9 * centre)
        log_cube = 3 * jnp.log1p(step)
        log_ratio = normal**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
        proposal = jnp.log(centre) + log_cube + jnp.log(lowering) / shapes
        return jnp.where((jnp.log(height) < log_ratio) & (shapes >= 0), proposal, jnp.nan)

    def first_accepted(earlier: Array, later: Array) -> Array:
        return jnp.where(jnp.isnan(earlier), later, earlier)

    # Both routes give the same variates. Few values are cheaper to try in full than a loop is to compile.
    if shape.size <= _FEW_GAMMAS:
        return functools.reduce(first_accepted, attempt(jnp.arange(_ATTEMPTS, dtype=jnp.uint32)))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < _ATTEMPTS) & jnp.isnan(carry[1]).any(),
        lambda carry: (carry[0] + 1, first_accepted(carry[1], attempt(carry[0]))),
        varying((jnp.uint32(0), jnp.full_like(shape, jnp.nan))),
    )[1]


def gamma(key: PRNGKeyArray, shape: ArrayLike) -> Float[Array, "..."]:
    """An exact Gamma(shape, 1) variate. Small shapes underflow to 0: use `log_gamma` for those."""
    return jnp.exp(log_gamma(key, shape))


def polya_gamma(
    key: PRNGKeyArray, shape: ArrayLike, tilt: ArrayLike, method: str = "inverse_gaussian"
) -> Float[Array, "..."]:
    """An approximate Pólya-Gamma variate, PG(shape, tilt), with the exact mean and variance.

    ``inverse_gaussian`` draws one inverse Gaussian. ``gamma_sum``, the sampler of the delegate racing
    papers, draws the first four terms of the law's infinite sum of gammas and one gamma for the rest.
    Shape 0 gives 0, and a tilt beyond ±1e15 counts as 1e15.
    """
    check_choice("polya_gamma", method, POLYA_GAMMA_METHODS)
    shape, tilt = _floats(shape, tilt)
    tilt = jnp.minimum(jnp.abs(tilt), _LARGEST_TILT)
    unit_mean, dispersion = _polya_gamma_moments(tilt)
    if method == "inverse_gaussian":
        return _inverse_gaussian(key, shape * unit_mean, dispersion)
    scales = [2 / (tilt**2 + (math.pi * (2 * term + 1)) ** 2) for term in range(_EXACT_TERMS)]
    rest_mean = unit_mean - sum(scales)
    rest_scale = dispersion * (unit_mean / rest_mean) - sum(scale * (scale / rest_mean) for scale in scales)
    shapes = jnp.stack([shape] * _EXACT_TERMS + [shape * (rest_mean / rest_scale)])
    return (jnp.stack([*scales, rest_scale]) * gamma(key, shapes)).sum(axis=0)


def crt(
    key: PRNGKeyArray, count: ArrayLike, concentration: ArrayLike, most: int | None = None
) -> Int[Array, "..."]:
    """The number of tables that `count` customers, or `most`, occupy in a Chinese restaurant process. Exact.

    With i customers seated, the next opens a table with probability concentration / (concentration + i). That
    only falls, so a geometric skip at the present probability finds a candidate, who is then thinned out. The
    work grows with the logarithm of the count.
    """
    count, concentration = _floats(jnp.asarray(count).astype(jnp.int32).clip(max=most), concentration)

    def skip(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, seated, tables = carry
        length, height = uniforms(key, count.shape, 2, count.dtype, number)
        candidate = seated + jnp.floor(-jnp.log(length) / jnp.log1p(abs(concentration) / seated))
        opens = (candidate < count) & (height * (concentration + candidate) < concentration + seated)
        after = jnp.maximum(candidate + 1, jnp.nextafter(seated, jnp.inf))  # 1 may be lost in rounding
        return number + 1, jnp.fmin(after, jnp.maximum(count, 1)), tables + opens

    first = jnp.uint32(0), jnp.ones_like(count), (count > 0).astype(jnp.int32)
    return jax.lax.while_loop(lambda carry: (carry[1] < count).any(), skip, varying(first))[2]


def categorical(key: PRNGKeyArray, log_weights: ArrayLike, axis: int = -1) -> Int[Array, "..."]:
    """An index along `axis`, in proportion to exp(log_weights), from one uniform per draw.

    An index of log-weight -inf is never drawn, unless all are -inf, which gives index 0.
    """
    log_weights = jnp.moveaxis(_floats(log_weights)[0], axis, 0)
    weights = jnp.exp(log_weights - log_weights.max(axis=0, keepdims=True))
    if len(weights) <= _FEW_CATEGORIES:
        triangle = jnp.tri(len(weights), dtype=weights.dtype)
        running = jnp.tensordot(triangle, weights, axes=1, precision="highest")
    else:
        running = jnp.cumsum(weights, axis=0)
    target = running[-1:] * uniforms(key, (1, *weights.shape[1:]), 1, weights.dtype, fused=True)[0]
    index = jax.lax.broadcasted_iota(jnp.int32, weights.shape, 0)
    # Rounding can make a parallel running sum rise across a weight of 0, so the weight is tested too.
    return jnp.where((weights > 0) & (running - weights <= target), index, 0).max(axis=0)


def multinomial(key: PRNGKeyArray, count: Array, log_weights: Array) -> Float[Array, "categories ..."]:
    """How many of `count` fall in each category of the first axis, in proportion to exp(log_weights)."""
    rest = jax.lax.cumlogsumexp(log_weights, axis=0, reverse=True)
    chances = jnp.where(log_weights > -jnp.inf, jnp.exp(jnp.minimum(log_weights - rest, 0)), 0)

    def draw(left: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = jax.random.binomial(turn[0], left, turn[1], dtype=left.dtype)
        return left - taken, taken

    return jax.lax.scan(draw, count, (jax.random.split(key, len(chances)), chances))[1]


def _polya_gamma_moments(tilt: Array) -> tuple[Array, Array]:
    """The mean of PG(1, tilt), and its variance over its mean, for tilt >= 0, from one exponential."""
    square = tilt**2
    decay = jnp.exp(-tilt)
    inverse = 1 / (tilt * (1 - decay) * (1 + decay))
    mean = (1 - decay) ** 2 * inverse / 2
    dispersion = (1 - decay * (decay + 2 * tilt)) * inverse / tilt
    # The closed forms cancel near 0. At this tilt they and the series are about equally accurate.
    small = tilt < (0.06 if tilt.dtype == jnp.float64 else 0.6)
    return (
        jnp.where(small, _polynomial(_MEAN_SERIES, square), mean),
        jnp.where(small, _polynomial(_DISPERSION_SERIES, square), dispersion),
    )


def _inverse_gaussian(key: PRNGKeyArray, mean: Array, dispersion: Array) -> Array:
    """Michael, Schucany and Haas's (1976) sampler, for a variance of mean * dispersion.

    The smaller root comes from the larger by division, where the usual subtraction would cancel.
    """
    place, choice = uniforms(key, mean.shape, 2, mean.dtype, fused=True)
    excess = dispersion * jax.lax.erf_inv(place) ** 2
    larger = mean + excess + jnp.sqrt(excess * (excess + 2 * mean))
    keep = choice * (larger + mean) < mean
    # Ending on a division stops XLA from cutting the kernel into pieces that each draw the uniforms again.
    return jnp.where(keep, larger, mean) / jnp.where(keep | (mean == 0), 1, larger / mean)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def _floats(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*values, float)
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))
