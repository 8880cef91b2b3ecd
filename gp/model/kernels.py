"""Stationary kernels, and the covariance between the latent functions of several causes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "size size"]

Points = Float[Array, "points features"]


def _squared_exponential(squared: Array) -> Array:
    return jnp.exp(-0.5 * squared)


def _matern32(squared: Array) -> Array:
    distance = _root(3 * squared)
    return (1 + distance) * jnp.exp(-distance)


def _matern52(squared: Array) -> Array:
    distance = _root(5 * squared)
    return (1 + distance + distance**2 / 3) * jnp.exp(-distance)


def _root(squared: Array) -> Array:
    return jnp.sqrt(jnp.maximum(squared, jnp.finfo(squared.dtype).eps))


#: Correlation as a function of the squared distance, measured in length scales.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "squared_exponential": _squared_exponential,
    "matern32": _matern32,
    "matern52": _matern52,
}


class Kernel(eqx.Module):
    """``K_rq(d) = [r = q] own_r^2 k(d) + shared_r shared_q k(d - (shift_r - shift_q))``.

    In the paper `own` is sigma, `shared` is omega and `shift` is mu. Independent causes have no `shared` or
    `shift`, and may each have their own row of `lengths`.
    """

    name: str = eqx.field(static=True)
    lengths: Float[Array, "#causes features"]
    own: Float[Array, " causes"]
    shared: Float[Array, " causes"] | None = None
    shift: Float[Array, " causes"] | None = None

    def __call__(
        self, left: Float[Array, "rows features"], right: Float[Array, "columns features"]
    ) -> Float[Array, "causes rows causes columns"]:
        correlation, n_causes = KERNELS[self.name], len(self.own)
        lengths = self.lengths[:, None]
        own = correlation(jax.vmap(squared_distances)(left[None] / lengths, right[None] / lengths))
        covariance = jnp.diag(self.own**2)[:, None, :, None] * own[:, :, None]
        if self.shared is None or self.shift is None:
            return covariance
        shift = self.shift[:, None, None]
        moved = (((x[None] - shift) / lengths).reshape(n_causes * len(x), x.shape[1]) for x in (left, right))
        shared = correlation(squared_distances(*moved)).reshape(covariance.shape)
        return covariance + jnp.outer(self.shared, self.shared)[:, None, :, None] * shared

    def at_one_point(self) -> Float[Array, "causes causes"]:
        """The covariance of the causes' latent values in any one row."""
        origin = jnp.zeros((1, self.lengths.shape[1]), self.own.dtype)
        return self(origin, origin)[:, 0, :, 0]


def squared_distances(
    left: Float[Array, "rows features"], right: Float[Array, "columns features"]
) -> Float[Array, "rows columns"]:
    """All pairs, through one matrix product. Rounding can leave a zero slightly negative."""

    def extended(x: Array, factor: float, order: int) -> Array:
        ends = [jnp.sum(x**2, axis=1, keepdims=True), jnp.ones((len(x), 1), x.dtype)]
        return jnp.concatenate([factor * x, *ends[::order]], axis=1)

    return extended(left, -2, 1) @ extended(right, 1, -1).T
