"""Draws around an ensemble: a Laplace approximation of each member's racing model, given its features."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, stdtrit

from racing.map.information import CHUNK_ROWS, Information, chunk
from racing.map.problem import RacingProblem
from racing.model.likelihood import Rows
from riskrace.cohort import Cohort
from riskrace.numerics import evenly_spaced
from riskrace.optimise.laplace import LEAST_CURVATURE, normal_steps
from riskrace.optimise.problem import Point

#: The members are compared, and the draws tried, on at most this many rows.
_PROBE_ROWS = 4096
#: Outer products only estimate the curvature, so the draws get more room than under a Hessian.
_MOST_FALL = 1.5


def ensemble_steps(
    head: RacingProblem,
    modes: list[Point],
    features: Callable[[int, Any], Any],
    sample: Cohort,
    n_rows: float,
    draws: int,
    random: np.random.Generator,
    *,
    widen: bool,
) -> list[Float[np.ndarray, "draws values"]]:
    """For each member, draws of the distance from its mode, in a table of `n_rows` rows like `sample`'s.

    ``features(member, design)`` is the design of a member's head. The curvature of the likelihood is taken
    as the sum of the outer products of the rows' gradients, which needs no exact mode and only one pass.
    To `widen` the draws by the doubt about the features, the table counts as one of fewer rows.
    """
    probe = sample.take(evenly_spaced(sample.n_rows, _PROBE_ROWS))
    size = -(-probe.n_rows // CHUNK_ROWS) * CHUNK_ROWS

    def seen_by(member: int, rows: Cohort) -> Cohort:
        return replace(rows, design=features(member, rows.design))

    def log_likelihood(mode: Point, rows: Cohort, scale: float, steps: np.ndarray) -> np.ndarray:
        moved = (mode.values + steps).astype(mode.values.dtype)
        fits = [_row_values(head, Point(values, mode.active), rows) for values in moved]
        return scale * np.asarray(jax.device_get(fits), np.float64).sum(axis=1)

    probes = [seen_by(member, chunk(probe, 0, size)) for member in range(len(modes))]
    fits = np.array([_row_values(head, *pair) for pair in zip(modes, probes, strict=True)])
    missing, steps = _missing_variance(fits[:, : probe.n_rows]) if widen else 0.0, []
    for member, mode in enumerate(modes):
        information, excess = Information.of(head, mode, seen_by(member, sample))
        free = head.drawn(mode) & (information.diagonal() != 0)  # the slope of a blank feature has no effect
        both = information, -np.asarray(_prior_hessian(head, mode))
        information, prior = (matrix[np.ix_(free, free)] for matrix in both)
        whole = n_rows * information + prior + LEAST_CURVATURE * np.eye(len(prior))
        variance = abs(np.linalg.solve(whole, information).trace())  # of a row's log-likelihood, over draws
        worth = n_rows * variance / (variance + missing) if missing else n_rows
        tempered = partial(log_likelihood, mode, probes[member], worth / probe.n_rows)
        steps.append(
            normal_steps(
                worth * information, free, tempered, draws, random, worth * excess, prior, _MOST_FALL
            )
        )
    return steps


def _missing_variance(fits: Float[np.ndarray, "members rows"]) -> float:
    """By how much a few members understate the variance of a row's log-likelihood.

    Were the truth one more member, Student's t would give its 95% interval. A few outlying rows would decide
    the mean, so they are capped, and so is the factor, which is 2 for five members and 125 for two.
    """
    count, variances = len(fits), fits.var(axis=0, dtype=np.float64)
    factor = (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2 * (count + 1) / (count - 1) - 1
    return float(min(factor, 10) * np.minimum(variances, np.quantile(variances, 0.99)).mean())


@jax.jit
def _prior_hessian(head: RacingProblem, point: Point) -> Float[Array, "values values"]:
    return jax.hessian(lambda values: head.log_prior(Point(values, point.active)))(point.values)


@jax.jit
def _row_values(head: RacingProblem, point: Point, rows: Cohort) -> Rows:
    return head.log_likelihood(point, rows)
