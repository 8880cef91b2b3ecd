"""The likelihood's curvature W, which is diagonal or has one small block for each row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gp.model.likelihood import Latent, Likelihood

#: Axes (causes, rows) for a diagonal matrix, or (causes, causes, rows) for blocks.
Blocks = Array


class Root(NamedTuple):
    """The symmetric root of W, with its eigenvalues raised to a tiny floor, and the inverse of that root."""

    half: Blocks
    inverse: Blocks

    @classmethod
    def of(cls, curvature: Blocks) -> "Root":
        eps = jnp.finfo(curvature.dtype).eps
        if curvature.ndim == 2:
            half = jnp.sqrt(jnp.maximum(curvature, eps**2))
            return cls(half, 1 / half)
        values, vectors = jnp.linalg.eigh(jnp.moveaxis(curvature, -1, 0))
        roots = jnp.sqrt(jnp.maximum(values, eps * jnp.maximum(values[:, -1:], 1)))
        return cls(*(jnp.einsum("irk,ik,iqk->rqi", vectors, power, vectors) for power in (roots, 1 / roots)))

    def times(self, values: Array) -> Array:
        """The root times an array whose first axes are (causes, rows)."""
        half = self.half.reshape(self.half.shape + (1,) * (values.ndim - 2))
        return half * values if self.half.ndim == 2 else jnp.sum(half * values[None], axis=1)

    def around(self, matrix: Array) -> Array:
        """The root on both sides of a matrix with axes (causes, rows, causes, rows)."""
        if self.half.ndim == 2:
            return self.times(matrix) * self.half[None, None]
        return jnp.sum(self.times(matrix)[:, :, None] * self.half[None, None], axis=3)

    def squared(self) -> Blocks:
        """W itself."""
        return self.half**2 if self.half.ndim == 2 else jnp.einsum("rki,kqi->rqi", self.half, self.half)

    def blocks_of(self, left: Array, right: Array) -> Blocks:
        """The entries of ``left right'`` at the places where W has any. Both have axes (causes, rows, k)."""
        if self.half.ndim == 2:
            return jnp.sum(left * right, axis=-1)
        return jnp.sum(left[:, None] * right[None], axis=-1)


def through_floor(curvature: Blocks, cotangent: Blocks) -> Blocks:
    """Pull a cotangent of the floored curvature back to the curvature, by Daleckii and Krein's formula."""
    if curvature.ndim == 2:
        return jnp.where(curvature >= 0, cotangent, 0)
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(curvature, -1, 0))
    kept, size = (part[:, :, None] + part[:, None] for part in (jnp.maximum(values, 0), jnp.abs(values)))
    share = jnp.where(size > 0, kept / jnp.where(size > 0, size, 1), 1)
    turned = vectors.mT @ jnp.moveaxis(cotangent, -1, 0) @ vectors
    return jnp.moveaxis(vectors @ (share * turned) @ vectors.mT, 0, -1)


def blocks_times(blocks: Blocks, values: Latent) -> Latent:
    """A diagonal or block-diagonal matrix times a vector."""
    return blocks * values if blocks.ndim == 2 else jnp.sum(blocks * values[None], axis=1)


def derivatives(likelihood: Likelihood, latent: Latent) -> tuple[Latent, Blocks]:
    """The gradient of the log-likelihood, and minus its Hessian."""

    def along(direction: Latent) -> tuple[Latent, Latent]:
        return jax.jvp(jax.grad(likelihood), (latent,), (-direction,))

    if not likelihood.coupled:
        return along(jnp.ones_like(latent))
    causes = jnp.eye(len(latent), dtype=latent.dtype)[:, :, None] * jnp.ones_like(latent)[None]
    return jax.vmap(along, out_axes=(None, 0))(causes)
