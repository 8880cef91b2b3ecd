"""How well risks rank subjects: AUC and concordance (Wolbers and others, 2014), in n log n time.

Both are the weighted share of pairs of a case and a control in which the case has the higher risk. Equal
risks count one half. Causes are given by position, from 0, and risks for each row of the life table.
"""

import numpy as np
from jaxtyping import Float, Int

from riskrace.metrics.censoring import CensoringWeights, Score
from riskrace.metrics.life_table import accumulate, inverse


def area_under_curve(
    weights: CensoringWeights, risk: Float[np.ndarray, " rows"], time: float, cause: int
) -> Score:
    """Cases have had the cause by `time`. Controls are event-free then, or have had another cause."""
    weight, happened = weights.at(time)
    case = weight * happened * weights.table.shares[cause]
    control, rank = weight - case, _ranks(risk)

    def below(mass: np.ndarray) -> np.ndarray:
        totals = np.bincount(rank, mass)
        return (np.cumsum(totals) - totals / 2)[rank]

    concordant = case * below(control) + control * (case.sum() - below(case))
    return _share(concordant, case * control.sum() + control * case.sum())


def concordance(
    weights: CensoringWeights, risk: Float[np.ndarray, " rows"], time: float, cause: int
) -> Score:
    """Wolbers' index: a case by `time` meets those who outlast it and those with another cause before it."""
    table = weights.table
    weight, happened = weights.at(time)
    if np.isnan(weight).any():
        return Score(np.nan, weight)
    rank, n_steps = _ranks(risk), len(table.event_times)
    # A row is event-free and under observation from step `entered` until `left`, the step of its event.
    entered, left = table.entered, table.left - table.ended
    case = weight * happened * table.shares[cause]

    # Those censored at the time of a case outlast it but, as in R's pec, do not share in the weight.
    lost_at = table.lost & np.isin(table.exit, table.event_times)
    staying = table.spanning(np.maximum(left - lost_at, entered))
    outlasting = np.append(table.survival[1:] * inverse(np.where(staying > 0, staying, table.survivors)), 0)

    competing = weights.event * (1 - table.shares[cause])
    pairs = _pairs(rank, left, case * outlasting[left], entered, left, table.weight)
    pairs += _pairs(rank, left, case, left, np.full_like(left, n_steps), competing)
    return _share(*pairs)


def _share(concordant: np.ndarray, pairs: np.ndarray) -> Score:
    """From the weight of the concordant pairs, and of all pairs, that each row is a member of."""
    total = pairs.sum() / 2
    if not total > 0:
        return Score(np.nan, np.full(len(pairs), np.nan))
    value = float(np.clip(concordant.sum() / 2 / total, 0, 1))
    return Score(value, (concordant - value * pairs) / total)


def _ranks(risk: np.ndarray) -> Int[np.ndarray, " rows"]:
    return np.unique(risk, return_inverse=True)[1]


def _pairs(
    rank: np.ndarray,
    step: np.ndarray,
    case: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    control: np.ndarray,
) -> Float[np.ndarray, "2 rows"]:
    """The concordant weight and the whole weight of each row's pairs.

    A row of weight `case` at `step` meets every row of weight `control` for which ``first <= step < stop``.
    """
    result = np.zeros((2, len(rank)))
    cases, controls = np.flatnonzero(case), np.flatnonzero((control > 0) & (first < stop))
    if not (len(cases) and len(controls)):
        return result
    below, total = _weight_below(
        step[cases], rank[cases], case[cases], first[controls], stop[controls], rank[controls]
    )
    result[:, controls] += control[controls] * np.array([total - below, total])

    # Seen from a case, a control is added at its first step and taken away again at its stop.
    changes = np.concatenate([first[controls], stop[controls]])
    signed = np.concatenate([control[controls], -control[controls]])
    sums = _weight_below(changes, np.tile(rank[controls], 2), signed, 0 * cases, step[cases] + 1, rank[cases])
    result[:, cases] += case[cases] * np.array(sums)
    return result


def _weight_below(
    step: np.ndarray,
    rank: np.ndarray,
    weight: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    limit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each span of steps, the weight of its points that rank below its `limit`, and of all its points.

    This walks down a wavelet matrix. Each pass moves the points whose next bit of rank is 0 to the front,
    keeping their order, so the points of a span that still agree with its limit stay side by side.
    """
    order = np.argsort(step, kind="stable")
    rank, weight = rank[order], weight[order]
    first, stop = np.searchsorted(step[order], first), np.searchsorted(step[order], stop)

    def within(values: np.ndarray) -> np.ndarray:
        sums = accumulate(values)
        return sums[stop] - sums[first]

    below, total = np.zeros(len(limit)), within(weight)
    for bit in reversed(range(int(max(rank.max(), limit.max())).bit_length())):
        low, high_limit = (rank & (1 << bit)) == 0, (limit & (1 << bit)) > 0
        below += high_limit * within(weight * low)
        lows = accumulate(low)
        first, stop = (np.where(high_limit, lows[-1] + end - lows[end], lows[end]) for end in (first, stop))
        order = np.concatenate([np.flatnonzero(low), np.flatnonzero(~low)])
        rank, weight = rank[order], weight[order]
    return below + within(weight) / 2, total
