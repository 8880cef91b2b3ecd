"""The normal approximation of a posterior at its mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from riskrace.data.limits import Limit
from riskrace.errors import FitError
from riskrace.notices import notify
from riskrace.optimise.problem import Point, Problem
from riskrace.optimise.steps import fold_batches, on_each_device
from riskrace.runtime.progress import progress_bar
from riskrace.streaming.batches import Batches, Block, Packing
from riskrace.streaming.hosts import AXIS

PARAMETERS = Limit(5_000, "parameters", "Use inference.laplace=false, or fewer covariates or sub-risks.")
#: The curvature of a larger table is that of this many rows, scaled up.
_MOST_ROWS = 1 << 17
#: No direction gets a standard deviation above 2, which is a very long way for any `Problem`.
_LEAST_CURVATURE = 0.25


def laplace_steps(
    problem: Problem, point: Point, batches: Batches, draws: int, seed: int
) -> Float[np.ndarray, "draws values"]:
    """Draws of the distance from the mode, in opposite pairs."""
    free = np.flatnonzero(problem.free(point.active))
    curvatures, axes = np.linalg.eigh(precision(problem, point, batches))
    if curvatures[0] < -_LEAST_CURVATURE:
        notify(
            "flat_posterior",
            "The posterior does not curve down in every direction at the optimum, so the approximate bands "
            "are doubtful. Fewer sub-risks may help, or inference=gibbs.",
            level="warning",
        )
    root = (axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))) @ axes.T
    half = np.random.default_rng(seed).standard_normal((-(-draws // 2), len(free))) @ root
    steps = np.zeros((draws, len(point.values)), point.values.dtype)
    steps[:, free] = np.concatenate([half, -half])[:draws]
    return steps


def precision(problem: Problem, point: Point, batches: Batches) -> Float[np.ndarray, "free free"]:
    """Minus the Hessian of the log posterior, over the values that have an effect."""
    free = np.flatnonzero(problem.free(point.active))
    used = range(min(batches.count, max(_MOST_ROWS * batches.count // int(batches.weights.sum()), 1)))
    scale = float(batches.weights.sum() / batches.weights[: len(used)].sum())
    prior_weight = 1 / (len(used) * batches.mesh.size)
    hessian = np.zeros((len(free), len(free)))
    with progress_bar(len(used) * len(free), "product", "curvature") as bar:
        for block, start, stop in batches.blocks(used):
            for row, index in zip(hessian, free.tolist(), strict=True):
                arguments = block, problem, point, start, stop, index, scale, prior_weight
                row += np.asarray(_hessian_row(batches.mesh, batches.packing, *arguments))[free]
                bar.update(stop - start)
    if not np.isfinite(hessian).all():
        raise FitError("The curvature at the optimum is not finite. Try precision=float64, or no laplace.")
    return -(hessian + hessian.T) / 2


@on_each_device
def _hessian_row(
    packing: Packing,
    block: Block,
    problem: Problem,
    point: Point,
    start: int,
    stop: int,
    index: int,
    likelihood_weight: float,
    prior_weight: float,
) -> Array:
    direction = (jnp.arange(len(point.values)) == index).astype(point.values.dtype)

    def add(number: Array, total: Array, batch: Array) -> Array:
        rows, weights = packing.unpack(batch)

        def log_posterior(values: Array) -> Array:
            moved = Point(values, point.active)
            fit = problem.log_likelihood(moved, rows) @ weights
            return likelihood_weight * fit + prior_weight * problem.log_prior(moved)

        return total + jax.jvp(jax.grad(log_posterior), (point.values,), (direction,))[1]

    return jax.lax.psum(fold_batches(add, jnp.zeros_like(direction), block, start, stop), AXIS)
