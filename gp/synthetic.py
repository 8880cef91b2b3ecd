"""A fitted process moved from its training rows to points that are nobody's, so that it can be shared."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.linalg import solve_triangular

from gp.model.kernels import KERNELS, Kernel
from gp.model.posterior import Posterior
from riskrace.numerics import padded_range

_CANDIDATES, _FEWEST_POINTS, _TILE = 4096, 32, 128
#: The most latent values (points times causes). A file holds two square matrices of that size.
_MOST_VALUES = 1536
#: How far a candidate lies from the values that its columns were drawn from, in their deviations.
_BLUR = 0.25
#: Points are added until no training row moves by more than this many posterior deviations.
_WANTED = 0.05

_covariance: Any = eqx.filter_jit(Kernel.__call__)


class Moved(NamedTuple):
    """The new posterior, and the most that it moves a training row's mean, in posterior deviations."""

    posterior: Posterior
    error: float


def moved(posterior: Posterior, rng: np.random.Generator) -> Moved:
    """The posterior of the latent values at synthetic points, from which all others then follow.

    Draws keep their course. What is stored of them is rounded, since with all its digits a posterior could
    be solved for its rows. Needs float64.
    """
    dtype, old = posterior.weights.dtype, jax.tree.map(_double, posterior)
    n_causes = len(old.mean)

    def between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """In tiles of one size, which compiles once."""
        downs, acrosses = (
            [x[padded_range(top, _TILE, len(x))] for top in range(0, len(x), _TILE)] for x in (left, right)
        )
        strips = [np.concatenate([_covariance(old.kernel, a, b) for b in acrosses], axis=3) for a in downs]
        return np.concatenate(strips, axis=1)[:, : len(left), :, : len(right)].reshape(
            n_causes * len(left), -1
        )

    own = between(old.points, old.points)
    mean, features = own @ old.weights, own @ old.whitener
    shifts = np.repeat(old.mean_draws, len(old.points), axis=1).T
    deviation = np.maximum((features @ old.coefficient_draws.T + shifts).std(axis=1), 1e-12)
    candidates = _candidates(old.points, rng)
    count, most = _FEWEST_POINTS, max(_MOST_VALUES // n_causes, len(old.points))
    while True:
        points = candidates[_far_apart(old.kernel, candidates, min(count, most))]
        prior = between(points, points)
        root = np.linalg.cholesky(prior + (1e-9 if dtype == np.float64 else 2e-5) * np.diag(np.diag(prior)))
        whitener = solve_triangular(root, np.eye(len(root)), lower=True).T
        cross = whitener.T @ between(points, old.points)
        centre = _rounded(cross @ old.weights)
        error = float((np.abs(centre @ cross - mean) / deviation).max())
        if error <= _WANTED or count >= most:
            break
        count *= 2

    carried = cross @ old.whitener
    values, axes = np.linalg.eigh(np.eye(len(root)) - carried @ carried.T)
    fresh = axes * np.sqrt(np.maximum(values, 0))
    noise = rng.standard_normal((len(old.coefficient_draws), len(root))) @ fresh.T
    arrays = {
        "points": points,
        "whitener": whitener,
        "weights": whitener @ centre,
        "spread": _rounded(np.asarray(np.linalg.qr(np.hstack([carried @ old.spread, fresh]).T, mode="r")).T),
        "coefficient_draws": _rounded(old.coefficient_draws @ carried.T + noise),
    }
    return Moved(replace(posterior, **{name: array.astype(dtype) for name, array in arrays.items()}), error)


def _candidates(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half from a normal law like the rows', and half with each column drawn by itself. All are blurred."""
    size, centre = (_CANDIDATES // 2, rows.shape[1]), rows.mean(axis=0)
    normal = centre + rng.standard_normal((size[0], len(rows))) @ (rows - centre) / np.sqrt(len(rows))
    mixed = np.take_along_axis(rows, rng.integers(len(rows), size=size), axis=0)
    return np.vstack([normal, mixed]) + _BLUR * rows.std(axis=0) * rng.standard_normal((_CANDIDATES, size[1]))


def _far_apart(kernel: Kernel, candidates: np.ndarray, count: int) -> list[int]:
    """Candidates in turn, each the one of which those before it tell least: a pivoted Cholesky factor."""
    scaled = candidates / np.asarray(kernel.lengths).min(axis=0)
    factor, left, chosen = np.zeros((count, len(scaled))), np.ones(len(scaled)), []
    for row in range(min(count, len(scaled))):
        chosen.append(pivot := int(left.argmax()))
        column = np.asarray(KERNELS[kernel.name](np.square(scaled - scaled[pivot]).sum(axis=1)))
        factor[row] = (column - factor[:row, pivot] @ factor[:row]) / np.sqrt(max(left[pivot], 0) + 1e-10)
        left -= factor[row] ** 2
        left[pivot] = -np.inf
    return chosen


def _double(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, np.float64)


def _rounded(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float16).astype(np.float64)
