"""Pooling over imputations: those of the training rows, and those of a new row's gaps."""

from collections.abc import Callable, Sequence

import numpy as np

from riskrace.curves import Curves, mixed
from riskrace.intervals import NUDGE
from riskrace.numerics import padded_range
from riskrace.posterior import Coefficients

#: The curves of some draws, or with None the point estimate.
Source = Callable[[np.ndarray | None], Curves]


def turns(draws: int, sources: int) -> np.ndarray:
    """The source of each of so many draws. They take equal turns, so a compiled one sees one shape."""
    return np.arange(draws) // max(-(-draws // sources), 1)


def pooled_curves(sources: Sequence[Source], draws: np.ndarray | None) -> Curves:
    """Some draws, shared out among equally likely sources; or the mean of their estimates."""
    if len(sources) == 1:
        return sources[0](draws)
    if draws is None:
        return mixed(
            [Curves(*map(np.asarray, one(None))) for one in sources], [1 / len(sources)] * len(sources)
        )
    size = -(-len(draws) // len(sources))
    parts = [
        one(draws[padded_range(top, size, len(draws))])
        for one, top in zip(sources, range(0, len(draws), size), strict=False)
    ]
    return Curves(*(np.concatenate(part)[: len(draws)] for part in zip(*parts, strict=True)))


def nudged_by(nudges: Curves, variants: Sequence[Curves]) -> Curves:
    """Nudges about the mean of some point curves, whose last ones go towards each of those."""
    found = []
    for own, *points in zip(nudges, *variants, strict=True):
        mean, moves = np.mean(points, axis=0), own - own[:1]
        moves[-len(points) :] = NUDGE * (np.concatenate(points) - mean) / np.sqrt(len(points))
        found.append(mean + moves)
    return Curves(*found)


def pooled_coefficients(each: Sequence[Coefficients]) -> Coefficients:
    """Rubin's rules. Draws are pooled, with the variance between fits raised as those rules raise it."""
    if len(each) == 1:
        return each[0]
    estimates, count = np.array([one.estimate for one in each]), len(each)
    estimate, moves = estimates.mean(axis=0), estimates - estimates.mean(axis=0)
    between = np.einsum("mjp,mjq->jpq", moves, moves) * (count + 1) / (count * (count - 1))
    pooled = each[0]._replace(estimate=estimate, between=between, imputations=count)
    if draws := [one.draws for one in each if one.draws is not None]:
        more = moves * (np.sqrt((count + 1) / (count - 1)) - 1)
        return pooled._replace(
            draws=np.concatenate([own + move for own, move in zip(draws, more, strict=True)])
        )
    return pooled._replace(covariance=np.mean([np.asarray(one.covariance) for one in each], axis=0) + between)
