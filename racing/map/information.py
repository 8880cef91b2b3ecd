"""Sums of outer products of the rows' gradients, which say how much the data know of the parameters."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from racing.map.problem import RacingProblem
from riskrace.cohort import Cohort
from riskrace.numerics import padded_range
from riskrace.optimise.problem import Point

CHUNK_ROWS = 1024


class Information(NamedTuple):
    """Means over rows. Sampling weights add an `excess` to the variance of the score, beyond `fisher`."""

    fisher: Float[np.ndarray, "values values"]
    excess: Float[np.ndarray, "values values"]

    @classmethod
    def of(cls, problem: RacingProblem, point: Point, sample: Cohort) -> "Information":
        """Random effects, which come last and may be many, are left at 0."""
        levels = 0 if problem.level_spreads is None else problem.level_spreads.size
        fisher, excess = np.zeros((2, size := len(point.values) - levels, size))
        for top in range(0, sample.n_rows, CHUNK_ROWS):
            rows = chunk(sample, top, CHUNK_ROWS)
            weight = np.where(rows.weight > 0, rows.weight / problem.weight_unit, 1)[:, None]
            roots = np.asarray(_row_gradients(problem, point, rows, size), np.float64) / np.sqrt(weight)
            fisher += roots.T @ roots
            if is_weighted(sample):
                excess += roots.T @ (
                    roots * (weight / (1 if rows.count is None else rows.count[:, None]) - 1)
                )
        return cls(*(np.pad(one / sample.n_rows, (0, levels)) for one in (fisher, excess)))


def is_weighted(sample: Cohort) -> bool:
    """Whether the rows have sampling weights."""
    return bool(np.any(sample.weight != (1 if sample.count is None else sample.count)))


def chunk(sample: Cohort, top: int, size: int) -> Cohort:
    """`size` rows from `top` on. Those past the end have weight 0."""
    rows = sample.take(padded_range(top, size, sample.n_rows))
    return replace(rows, weight=rows.weight * (np.arange(top, top + size) < sample.n_rows))


@partial(jax.jit, static_argnums=3)
def _row_gradients(
    problem: RacingProblem, point: Point, rows: Cohort, size: int
) -> Float[Array, "rows size"]:
    def one(values: Array, row: Cohort) -> Array:
        return problem.log_likelihood(
            Point(point.values.at[:size].set(values), point.active), row.take(None)
        )[0]

    return jax.vmap(jax.grad(one), (None, 0))(point.values[:size], rows)
