"""Baselines that give nobody's covariates away.

A jump is one over the summed hazard ratios of those at risk, so two jumps in a row tell the ratio of whoever
left between them. Jumps are therefore pooled: a run of them keeps its total, and shares it out as a fit
without covariates would.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from riskrace.baselines.regression import Sample
from riskrace.cohort import CENSORED
from riskrace.privacy import FEWEST_SUBJECTS

#: The coarse steps, in standard errors of the cumulative hazard.
_GRAIN = 0.2


def turnover(
    sample: Sample, subject: np.ndarray, times: np.ndarray, cause: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """How many subjects have left before each time, and how many are at risk then.

    With a `cause`, as for Fine and Gray, those who have had another stay.
    """
    outcome, time, entry, count = sample.cause, sample.time, sample.entry, sample.count
    exits = np.zeros(subject.max() + 1)
    np.maximum.at(exits, subject, time)
    leaving = (
        count if cause is None or sample.real is not None else count * np.isin(outcome, (cause, CENSORED))
    )

    def before(ends: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(times, ends, side="right"), sizes, len(times) + 1).cumsum()[:-1]

    return before(time, leaving * (time == exits[subject])), before(entry, count) - before(time, leaving)


def pooled_jumps(
    jumps: Float[np.ndarray, " steps"],
    null: Float[np.ndarray, " steps"],
    left: Float[np.ndarray, " steps"],
    at_risk: Float[np.ndarray, " steps"],
    pinned: Int[np.ndarray, " horizons"],
) -> Float[np.ndarray, " steps"]:
    """One cause's jumps, in runs that start several leavers apart, and only where several are at risk.

    A run ends after each of the `pinned` numbers of steps where that allows, so that the sum there is exact.
    """
    if not len(own := np.flatnonzero(null)):
        return jumps
    crowded = at_risk[own] >= FEWEST_SUBJECTS
    allowed, gone = 1 + np.flatnonzero(crowded[1:] & crowded[:-1]), np.append(left[own], np.inf)
    ends = [0]
    for start in np.intersect1d(np.searchsorted(own, pinned), allowed):
        if gone[start] - gone[ends[-1]] >= FEWEST_SUBJECTS:
            ends.append(start)
    starts, gone_by = [], gone[allowed]
    for start, end in pairwise([*ends, len(own)]):
        while start < end and gone[end] - gone[start] >= FEWEST_SUBJECTS:
            starts.append(start)
            # A large risk set changes slowly, so its runs can be longer at no cost in accuracy.
            spacing = max(FEWEST_SUBJECTS, np.sqrt(at_risk[own[start]]) / 4)
            following = np.searchsorted(gone_by, gone[start] + spacing)
            start = allowed[following] if following < len(allowed) else end
    lengths, exact = np.diff([*starts, len(own)]), jumps[own].cumsum()
    even = null[own] * np.repeat(
        np.add.reduceat(jumps[own], starts) / np.add.reduceat(null[own], starts), lengths
    )
    # Where few are at risk, one subject can move the curve by more than its error. Coarse steps follow that.
    grain = _GRAIN * np.sqrt(np.cumsum(even**2 / np.maximum(null[own] * at_risk[own], 1)))
    curve = even.cumsum() + grain * np.round((exact - even.cumsum()) / grain)
    curve = np.maximum.accumulate(curve.clip(0, np.repeat(exact[lengths.cumsum() - 1], lengths)))
    pooled = np.zeros_like(jumps)
    pooled[own] = np.diff(curve, prepend=0)
    return pooled


def pooled_law(
    covariance: np.ndarray,
    drift: Float[np.ndarray, "causes cells features"],
    events: Float[np.ndarray, "causes cells"],
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of each cause's coefficients and rises, and the drift of those, fit to be shared.

    How a cell's rise moves with the coefficients tells the covariates of those at risk in it. So cells with
    few `events` take the mean of their neighbours, and no covariance of two rises keeps over two digits.
    """
    means, p = np.array([_neighbours(own) for own in events]), drift.shape[2]
    rises = np.tile(np.arange(p + events.shape[1]) >= p, len(events))
    across, among = np.ix_(rises, ~rises), np.ix_(rises, rises)
    covariance, unit = covariance.copy(), 10 ** np.floor(np.log10(np.abs(covariance[among]) + 1e-200) - 1)
    covariance[across] = block_diag(*means) @ covariance[across] * (events > 0).reshape(-1, 1)
    covariance[np.ix_(~rises, rises)] = covariance[across].T
    covariance[among] = np.round(covariance[among] / unit) * unit
    return covariance, means @ drift


def _neighbours(events: np.ndarray) -> Float[np.ndarray, "cells cells"]:
    """The weights that average over runs of cells with enough events."""
    group, held = np.zeros(len(events), int), 0.0
    for cell, (own, later) in enumerate(zip(events, events[::-1].cumsum()[::-1], strict=True)):
        new = min(held, later) >= FEWEST_SUBJECTS
        group[cell], held = group[cell - 1] + new if cell else 0, own + held * (not new)
    mean = (group[:, None] == group) * events
    return np.asarray(mean / np.maximum(mean.sum(axis=1, keepdims=True), 1e-300))
