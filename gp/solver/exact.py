"""The full prior covariance K, and the algebra of ``B = I + W^1/2 K W^1/2``. K is never inverted."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from gp.model.kernels import Square
from gp.model.likelihood import Latent
from gp.solver.curvature import Blocks, Root

#: A triangular matrix larger than this is inverted by halves, which skips its zeros.
_LARGEST_PIECE = 700


class Exact(eqx.Module):
    """The covariance of all latent values, for `gp.solver.laplace`."""

    matrix: Float[Array, "causes rows causes rows"]

    def times(self, values: Latent) -> Latent:
        """K times a vector."""
        return (self.matrix.reshape(values.size, -1) @ values.ravel()).reshape(values.shape)

    def factor(self, root: Root) -> Square:
        """The Cholesky factor of B."""
        size = self.matrix.shape[0] * self.matrix.shape[1]
        return factor_with_identity(root.around(self.matrix).reshape(size, size))

    def solve(self, root: Root, factor: Square, values: Latent) -> Latent:
        """``(I + W K)^-1`` times a vector."""
        inner = solve_factored(factor, root.times(self.times(values)).ravel())
        return values - root.times(inner.reshape(values.shape))

    def penalty(self, root: Root, factor: Square) -> Array:
        """What the evidence loses to the width of the prior: half the log determinant of B."""
        return jnp.log(jnp.diagonal(factor)).sum()

    def sensitivity(self, root: Root, factor: Square) -> tuple[Blocks, "Exact"]:
        """Twice the gradients of `penalty` with respect to W and K. The first is the posterior covariance."""
        inverse = invert_factored(factor).reshape(self.matrix.shape)
        flat = (*self.matrix.shape[:2], -1)
        if root.half.ndim == 2:
            scaled = (self.matrix * root.half[None, None]).reshape(flat)
            return root.blocks_of(scaled, inverse.reshape(flat)) * root.inverse, Exact(root.around(inverse))
        scaled = jnp.sum(self.matrix[:, :, None] * root.half[None, None], axis=3).reshape(flat)
        blocks = jnp.einsum("rki,kqi->rqi", root.blocks_of(scaled, inverse.reshape(flat)), root.inverse)
        return blocks, Exact(root.around(inverse))

    def bilinear_gradient(self, left: Latent, right: Latent) -> "Exact":
        """The gradient of ``left' K right``."""
        return Exact(left[:, :, None, None] * right[None, None])


def factor_with_identity(matrix: Square) -> Square:
    """The upper Cholesky factor of the identity plus a symmetric matrix.

    LAPACK keeps a matrix by columns and XLA by rows, so going through both transposes saves two copies.
    """
    shifted = matrix + jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False).T


def solve_factored(factor: Square, values: Float[Array, " size"]) -> Float[Array, " size"]:
    """Solve the system whose upper Cholesky factor is given."""
    return cho_solve((factor.T, True), values)


def invert_factored(factor: Square) -> Square:
    """The inverse of the matrix whose upper Cholesky factor is given."""
    return _outer_square(invert_upper(factor))


def invert_upper(upper: Square) -> Square:
    """The inverse of an upper triangular matrix."""
    size, half = len(upper), len(upper) // 2
    if size <= _LARGEST_PIECE:
        return solve_triangular(upper.T, jnp.eye(size, dtype=upper.dtype), lower=True).T
    first, last = invert_upper(upper[:half, :half]), invert_upper(upper[half:, half:])
    corner = -(first @ upper[:half, half:]) @ last
    return jnp.block([[first, corner], [jnp.zeros_like(corner.T), last]])


def _outer_square(upper: Square) -> Square:
    """An upper triangular matrix times its transpose."""
    half = len(upper) // 2
    if len(upper) <= _LARGEST_PIECE:
        return upper @ upper.T
    first, corner, last = upper[:half, :half], upper[:half, half:], upper[half:, half:]
    side = corner @ last.T
    return jnp.block([[_outer_square(first) + corner @ corner.T, side], [side.T, _outer_square(last)]])
