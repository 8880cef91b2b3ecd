"""Small numerical and indexing helpers. The first four take NumPy and JAX arrays alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

_SPLIT_BATCH = 50_000


def log1mexp(x: Any) -> Any:
    """log(1 - exp(-x)), for positive x."""
    xp = x.__array_namespace__()
    return xp.log(-xp.expm1(-x))


def softplus(x: Any) -> Any:
    """log(1 + exp(x)), faster than either library's own."""
    if isinstance(x, jax.Array):
        return _softplus(x)
    return x.clip(0, np.inf) + np.log1p(np.exp(-abs(x)))


def inverse_softplus(x: Any) -> Any:
    """log(exp(x) - 1)."""
    return x + log1mexp(x)


def computed_once(x: Any) -> Any:
    """`x` itself. XLA copies cheap operations into every kernel that reads them, but no division."""
    return x / (x == x).astype(x.dtype) if isinstance(x, jax.Array) else x


def select_tree(condition: Any, first: PyTree, second: PyTree) -> PyTree:
    """`first` where the condition holds, and otherwise `second`, whose types it takes."""
    return jax.tree.map(
        lambda one, other: jnp.where(condition, one, other).astype(other.dtype), first, second
    )


def varying(tree: PyTree) -> PyTree:
    """The start of a loop. `jax.shard_map` wants it marked as differing by device, as its end does."""
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(
            leaf, tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying), to="varying"
        ),
        tree,
    )


def merge_chains(tree: PyTree) -> PyTree:
    """From the leading axes (chains, draws) to one chain's draws after another's."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def evenly_spaced(total: int, most: int | None) -> np.ndarray:
    """At most `most` of the numbers below `total`. None takes all."""
    count = total if most is None else min(total, most)
    return np.arange(count) * total // max(count, 1)


def padded_range(start: int, size: int, total: int) -> np.ndarray:
    """`size` positions from `start` on, with the last of `total` repeated, so that blocks have one shape."""
    return np.minimum(np.arange(start, start + size), total - 1)


def largest(values: Any, most: int) -> list[int]:
    """The positions of the `most` largest values, in their own order."""
    return sorted(np.argsort(-np.asarray(values), kind="stable")[:most].tolist())


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """In float32 a short series for the logarithm is as accurate as `log1p`, and faster."""
    if x.dtype != jnp.float32:
        return jax.nn.softplus(x)
    decay = jnp.exp(-jnp.abs(x))
    ratio = decay / (2 + decay)  # log(1 + decay) = 2 artanh(ratio), and ratio <= 1/3
    series = 2 / 13 * ratio**2
    for odd in (11, 9, 7, 5, 3):
        series = (series + 2 / odd) * ratio**2
    return jnp.maximum(x, 0) + ratio * (2 + series)


_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def matvec(
    matrices: Float[Array, "... terms terms"], vectors: Float[Array, "... terms"]
) -> Float[Array, "... terms"]:
    """Small matrices times vectors, written so that XLA fuses it with its neighbours."""
    return (matrices * vectors[..., None, :]).sum(-1)


def diagonal(values: Float[Array, "... terms"]) -> Float[Array, "... terms terms"]:
    """Diagonal matrices."""
    identity = np.eye(values.shape[-1], dtype=bool)[(None,) * (values.ndim - 1)]
    return jnp.where(identity, values[..., None], 0)


def whitener(precision: Float[Array, "... terms terms"]) -> Float[Array, "... terms terms"]:
    """The inverse W of a Cholesky factor, so that W'W is the inverse of `precision`."""
    size = precision.shape[-1]
    if precision.ndim == 2 or precision.size * size < _SPLIT_BATCH:
        return _whitener(precision)

    # jaxlib splits a large batch among the threads of one pool and waits for them on another of its threads,
    # so chains that do this side by side could wait for each other for ever.
    def one_by_one(precision: Array) -> Array:
        return jax.lax.map(_whitener, precision.reshape(-1, size, size)).reshape(precision.shape)

    return jax.lax.platform_dependent(precision, cpu=one_by_one, default=_whitener)


def _whitener(precision: Array) -> Array:
    factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
