"""The prior covariance through inducing points (Titsias, 2009), at a cost that is linear in the rows."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from gp.model.kernels import Kernel, Points, Square, squared_distances
from gp.model.likelihood import Latent
from gp.solver.curvature import Blocks, Root
from gp.solver.exact import factor_with_identity, invert_factored, invert_upper, solve_factored
from riskrace.numerics import varying

_LLOYD_STEPS = 10


class Sparse(eqx.Module):
    """K as ``features features'``, for `gp.solver.laplace`. The methods are those of `gp.solver.exact.Exact`.

    The prior variance that the features miss, out of `total`, is charged to the evidence as in Titsias's
    variational bound. Without that charge, short length scales would look better than they are.
    """

    features: Float[Array, "causes rows size"]
    total: Float[Array, "causes causes"]

    @classmethod
    def of(cls, kernel: Kernel, design: Float[Array, "rows features"], points: Points) -> "Sparse":
        """Project every latent value on the values of all causes at `points`."""
        cross = kernel(design, points).reshape(len(kernel.own), len(design), -1)
        return cls(cross @ whitener(kernel, points), kernel.at_one_point())

    def project(self, values: Latent) -> Float[Array, " size"]:
        return values.ravel() @ self.features.reshape(values.size, -1)

    def times(self, values: Latent) -> Latent:
        return self.features @ self.project(values)

    def factor(self, root: Root) -> Square:
        """The Cholesky factor of ``I + features' W features``, which has the determinant of B."""
        scaled = root.times(self.features).reshape(-1, self.features.shape[-1])
        return factor_with_identity(scaled.T @ scaled)

    def solve(self, root: Root, factor: Square, values: Latent) -> Latent:
        return values - root.times(root.times(self.features @ solve_factored(factor, self.project(values))))

    def penalty(self, root: Root, factor: Square) -> Array:
        missed = self._total(root) - root.blocks_of(self.features, self.features)
        return jnp.log(jnp.diagonal(factor)).sum() + 0.5 * jnp.sum(root.squared() * missed)

    def sensitivity(self, root: Root, factor: Square) -> tuple[Blocks, "Sparse"]:
        shrunk = self.features @ (invert_factored(factor) - jnp.eye(len(factor), dtype=factor.dtype))
        summed = root.squared().sum(axis=-1)
        gradient = Sparse(
            2 * root.times(root.times(shrunk)), jnp.diag(summed) if summed.ndim == 1 else summed
        )
        return self._total(root) + root.blocks_of(shrunk, self.features), gradient

    def bilinear_gradient(self, left: Latent, right: Latent) -> "Sparse":
        one, other = (a[:, :, None] * self.project(b)[None, None] for a, b in ((left, right), (right, left)))
        return Sparse(one + other, jnp.zeros_like(self.total))

    def _total(self, root: Root) -> Blocks:
        return (jnp.diagonal(self.total) if root.half.ndim == 2 else self.total)[..., None]


def whitener(kernel: Kernel, points: Points) -> Square:
    """The matrix that turns covariances with the latent values at `points` into independent features."""
    size = len(kernel.own) * len(points)
    covariance = kernel(points, points).reshape(size, size)
    jitter = 1e-9 if covariance.dtype == jnp.float64 else 2e-4
    return invert_upper(jnp.linalg.cholesky(covariance + jitter * jnp.diag(jnp.diagonal(covariance))).T)


def inducing_points(
    key: PRNGKeyArray, design: Float[Array, "rows features"], weight: Float[Array, " rows"], count: int
) -> Points:
    """The centres of k-means, seeded by k-means++. With enough of them, every distinct row is one."""

    def seed(nearest: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        point = design[jnp.argmax(weight * nearest / jax.random.exponential(key, weight.shape))]
        return jnp.minimum(nearest, jnp.sum((design - point[None]) ** 2, axis=1)), point

    def recentre(_: int, points: Points) -> Points:
        # Categories give exact ties, which rounding must not decide.
        cell = jnp.argmin(squared_distances(design, points) + 1e-11 * jnp.arange(count)[None], axis=1)
        mass = jax.ops.segment_sum(weight, cell, count)[:, None]
        sums = jax.ops.segment_sum(weight[:, None] * design, cell, count)
        return jnp.where(mass > 0, sums / jnp.where(mass > 0, mass, 1), points)

    _, points = jax.lax.scan(seed, varying(jnp.full_like(weight, 1e20)), jax.random.split(key, count))
    return jax.lax.fori_loop(0, _LLOYD_STEPS, recentre, varying(points))
