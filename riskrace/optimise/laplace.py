"""The normal approximation of a posterior at its mode."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from riskrace.data.limits import Limit
from riskrace.errors import FitError
from riskrace.notices import notify
from riskrace.numerics import padded_range
from riskrace.optimise.ascent import Ascent
from riskrace.optimise.problem import Point, Problem, Prunable
from riskrace.optimise.steps import fold_batches, on_each_device
from riskrace.runtime.devices import in_parallel
from riskrace.runtime.progress import progress_bar
from riskrace.streaming.batches import Batches, Block, Packing
from riskrace.streaming.hosts import AXIS

PARAMETERS = Limit(5_000, "parameters", "Use inference.laplace=false, or fewer covariates or sub-risks.")
#: The curvature of a larger table is that of this many rows, scaled up.
_MOST_ROWS = 1 << 17
_DIRECTIONS = 32
#: No direction gets a standard deviation above 2, which is a very long way for any `Problem`.
LEAST_CURVATURE = 0.25
#: At this many pairs of draws, the log density may fall by this many times what a normal law's does.
_PROBES, _MOST_FALL = 8, 1.15
#: A fall of no more than this is never too much.
_LEAST_FALL = 0.25


def affordable(parameters: int, batches: Batches, steps: int) -> bool:
    """Whether the curvature costs no more than a few times the `steps` that found the mode."""
    return parameters <= PARAMETERS.most and parameters * len(_sampled(batches)[0]) <= 3 * steps


def notify_no_bands(parameters: int) -> None:
    """Say that bands were not affordable."""
    remedy = " inference.laplace=true gives them." if parameters <= PARAMETERS.most else ""
    notify("no_bands", f"There are no bands, which would be slow with {parameters:,} parameters.{remedy}")


def laplace_steps(
    problem: Prunable, point: Point, batches: Batches, draws: int, seed: int, excess: np.ndarray | None = None
) -> Float[np.ndarray, "draws values"]:
    """Draws of the distance from the mode, in opposite pairs. See `normal_steps`."""
    free, (used, scale) = problem.drawn(point), _sampled(batches)
    ascent = Ascent(problem, batches, 0, seed)

    def log_posterior(steps: np.ndarray) -> np.ndarray:
        moved = (point.values + steps).astype(point.values.dtype)
        scores = [ascent.score(Point(values, point.active), used) for values in moved]
        return np.array([scale * score.total + score.prior for score in scores])

    curvature, random = precision(problem, point, batches), np.random.default_rng(seed)
    return normal_steps(curvature, free, log_posterior, draws, random, excess).astype(point.values.dtype)


def normal_steps(
    curvature: Float[np.ndarray, "free free"],
    free: Bool[np.ndarray, " values"],
    log_density: Callable[[Float[np.ndarray, "probes values"]], Float[np.ndarray, " probes"]],
    draws: int,
    random: np.random.Generator,
    excess: Float[np.ndarray, "values values"] | None = None,
    prior: Float[np.ndarray, "free free"] | float = 0.0,
    most_fall: float = _MOST_FALL,
) -> Float[np.ndarray, "draws values"]:
    """Normal draws in opposite pairs, kept to where a density is about as high as its `curvature` says.

    Parts that do the same work can trade it along a ridge, which is flat at the mode but bends. A straight
    step leaves it, and gives curves that the data rule out. So the least curvature of any direction is
    raised, until `log_density` at some of the steps falls by little more than the normal law expects.

    `prior` is more curvature, of a factor that `log_density` leaves out. If the variance of the score has an
    `excess` over the curvature, the draws' variance is the sandwich.
    """
    if not np.isfinite(curvature + prior).all():
        raise FitError(
            "The curvature at the optimum is not finite. Try precision=float64, or inference.laplace=false."
        )
    curvatures, axes = np.linalg.eigh(curvature + prior)
    curvatures = np.maximum(np.abs(curvatures), LEAST_CURVATURE)
    normals = random.standard_normal((max(-(-draws // 2), _PROBES), len(axes))) @ axes
    if excess is not None and excess.any():
        whitened = axes / np.sqrt(curvatures)
        gains, turned = np.linalg.eigh(whitened.T @ excess[np.ix_(free, free)] @ whitened)
        normals = normals @ (turned * np.sqrt(np.maximum(1 + gains, 0.01))) @ turned.T
    least, half = curvatures.min(), np.zeros((len(normals), len(free)))
    while True:
        half[:, free] = (normals / np.sqrt(np.maximum(curvatures, least))) @ axes.T
        probes = half[:_PROBES]
        heights = log_density(np.concatenate([0 * half[:1], probes, -probes]))
        expected = (probes[:, free] @ curvature * probes[:, free]).sum() / (2 * _PROBES)
        if (
            heights[0] - heights[1:].mean() <= max(most_fall * expected, _LEAST_FALL)
            or least > curvatures.max()
        ):
            half = half[: -(-draws // 2)]
            return np.concatenate([half, -half])[:draws]
        least *= 2


def _sampled(batches: Batches) -> tuple[range, float]:
    """The batches that stand for all, and how many times more rows the table has."""
    used = range(min(batches.count, max(_MOST_ROWS * batches.count // int(batches.weights.sum()), 1)))
    return used, float(batches.weights.sum() / batches.weights[: len(used)].sum())


def precision(problem: Prunable, point: Point, batches: Batches) -> Float[np.ndarray, "free free"]:
    """Minus the Hessian of the log posterior, over the values that are drawn."""
    free, (used, scale) = np.flatnonzero(problem.drawn(point)), _sampled(batches)
    prior_weight = 1 / (len(used) * batches.mesh.size)
    hessian, parts = np.zeros((len(free), len(free))), range(0, len(free), _DIRECTIONS)

    def add(block: Block, start: int, stop: int, first: int) -> None:
        own, some = hessian[first : first + _DIRECTIONS], free[padded_range(first, _DIRECTIONS, len(free))]
        arguments = block, problem, point, start, stop, some, len(own), scale, prior_weight
        own += np.asarray(_hessian_rows(batches.mesh, batches.packing, *arguments))[: len(own), free]

    with progress_bar(len(used), "batch", "curvature") as bar:
        for block, start, stop in batches.blocks(used):
            # Two programs that span several devices could wait for each other.
            in_parallel(partial(add, block, start, stop), parts, 1 if batches.mesh.size > 1 else None)
            bar.update(stop - start)
    return -(hessian + hessian.T) / 2


@on_each_device
def _hessian_rows(
    packing: Packing,
    block: Block,
    problem: Problem,
    point: Point,
    start: int,
    stop: int,
    indices: Array,
    count: int,
    likelihood_weight: float,
    prior_weight: float,
) -> Array:
    """The rows at the first `count` of some `indices`. They share the work at the point itself."""
    directions = jax.nn.one_hot(indices, len(point.values), dtype=point.values.dtype)

    def add(number: Array, total: Array, batch: Array) -> Array:
        rows, weights = packing.unpack(batch)

        def log_posterior(values: Array) -> Array:
            moved = Point(values, point.active)
            fit = problem.log_likelihood(moved, rows) @ weights
            return likelihood_weight * fit + prior_weight * problem.log_prior(moved)

        slope = jax.linearize(jax.grad(log_posterior), point.values)[1]
        return jax.lax.fori_loop(0, count, lambda k, sums: sums.at[k].add(slope(directions[k])), total)

    return jax.lax.psum(fold_batches(add, jnp.zeros_like(directions), block, start, stop), AXIS)
