"""The law of each covariate given the others, from which gaps are filled. It holds no rows.

A covariate takes one of a few values: its categories, or the means of bins of at least five subjects. Given
that value, the other features are normal about a line, so one covariance serves every pattern of gaps.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from riskrace.data.design.matrix import Design
from riskrace.data.design.tally import Histogram
from riskrace.privacy import FEWEST_SUBJECTS

#: A new row with a gap is predicted as this many complete ones.
VARIANTS = 32
#: So many features are taken jointly, those with gaps first. The rest count as independent.
MOST_JOINT = 128
_BINS, _SWEEPS = 48, 4


class Variable(NamedTuple):
    """A covariate's place among the columns, its features in the design, and those of each of its values."""

    number: int
    places: Int[np.ndarray, " features"]
    table: Float[np.ndarray, "values features"]


@dataclass(frozen=True)
class Imputer:
    """The `values` of each column with their `shares`, and the moments of the `joint` features.

    A column without values is not imputed.
    """

    values: tuple[tuple[Any, ...], ...]
    shares: tuple[tuple[float, ...], ...]
    joint: tuple[int, ...]
    centre: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Imputer":
        return cls(**{name: _frozen(part) for name, part in document.items()})

    def learnt(self, matrix: np.ndarray, weight: np.ndarray, size: float) -> "Imputer":
        """With the moments of the complete rows of `size` subjects, shrunk the more the fewer those are."""
        rows, share = matrix[:, list(self.joint)], weight / weight.sum()
        rows -= (centre := share @ rows)
        covariance = (rows.T * share) @ rows
        scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        above = share @ (rows > 0)
        # The covariances of a rare category would be the records of those in it.
        kept = (size * np.minimum(above, 1 - above) > FEWEST_SUBJECTS - 0.5) / scale
        correlation = covariance * np.outer(kept, kept) * size / (size + len(scale))
        np.fill_diagonal(correlation, 1)
        moments = {"centre": centre, "scale": scale, "correlation": correlation.round(9)}
        return replace(self, **{name: _frozen(part.tolist()) for name, part in moments.items()})

    def standard(self, values: np.ndarray, places: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of some features at `places` in the design, the joint ones in deviations, and their positions."""
        _, own, found = np.intersect1d(places, self.joint, return_indices=True)
        return (values[:, own] - np.array(self.centre)[found]) / np.array(self.scale)[found], found

    def log_odds(self, variable: Variable, rows: np.ndarray) -> Float[np.ndarray, "rows values"]:
        """What the other features of some rows say of each value of a covariate, beyond its share."""
        (table, own), (correlation, precision) = (
            self.standard(variable.table, variable.places),
            self._matrices,
        )
        others = precision[:, own]
        excess = others[own] - np.linalg.inv(correlation[np.ix_(own, own)])
        others[own] = 0
        pull = self.standard(rows, range(rows.shape[1]))[0] @ others
        return np.asarray(-pull @ table.T - ((table @ excess) * table).sum(axis=1) / 2)

    def pick(self, variable: Variable, log_odds: np.ndarray, uniforms: Any) -> Int[np.ndarray, " rows"]:
        """The value of each row at some quantile of its law."""
        odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True)) * self.shares[variable.number]
        odds = odds.cumsum(axis=1)
        return np.asarray((odds[:, :-1] < np.reshape(uniforms, (-1, 1)) * odds[:, -1:]).sum(axis=1))

    def variants(self, variables: Sequence[Variable], design: Design) -> Iterator[Design]:
        """Complete versions of some rows, spread evenly over their law. No row affects another."""
        rng, shape = np.random.default_rng(0), (len(self.values), VARIANTS)
        last = rng.permuted(np.broadcast_to(np.arange(0.5, VARIANTS) / VARIANTS, shape), axis=1)
        uniforms = np.concatenate([rng.random((_SWEEPS - 1, *shape)), last[None]])
        for number in range(VARIANTS):
            yield self._filled(variables, design, uniforms[..., number, None])

    def completed(self, variables: Sequence[Variable], design: Design) -> Design:
        """Rows that stand for a population, each with a draw of its own in its gaps."""
        uniforms = np.random.default_rng(0).random((_SWEEPS, len(variables), len(design)), np.float32)
        places = {one.number: place for place, one in enumerate(variables)}
        return self._filled(variables, design, [{k: own[i] for k, i in places.items()} for own in uniforms])

    def _filled(self, variables: Sequence[Variable], design: Design, uniforms: Any) -> Design:
        """By Gibbs sweeps, of which a row with a single gap needs only the last."""
        assert design.gaps is not None
        matrix, several = design.matrix.copy(), design.gaps.sum(axis=1) > 1
        for sweep, own in enumerate(uniforms, 1):
            for one in variables:
                if len(rows := np.flatnonzero(design.gaps[:, one.number] & (several | (sweep == _SWEEPS)))):
                    quantiles = np.broadcast_to(own[one.number], len(matrix))[rows]
                    picked = self.pick(one, self.log_odds(one, matrix[rows]), quantiles)
                    matrix[np.ix_(rows, one.places)] = one.table[picked]
        return replace(design, matrix=matrix, gaps=None)

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        correlation = np.reshape(self.correlation, (len(self.joint),) * 2)
        return correlation, np.linalg.inv(correlation)


def bins_of(seen: Histogram) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The means and the shares of bins that narrow towards both ends of some numbers."""
    ends, total = seen.counts.cumsum(), seen.counts.sum()
    starts, held = [0], 0.0
    for start in np.searchsorted(ends, total * ndtr(np.linspace(-3, 3, _BINS - 1)), "right"):
        if start and min(ends[start - 1] - held, total - ends[start - 1]) >= FEWEST_SUBJECTS:
            starts.append(start)
            held = ends[start - 1]
    sizes = np.add.reduceat(seen.counts, starts)
    means = np.add.reduceat(seen.values * (seen.counts / total), starts) * (total / sizes)
    return tuple(means.tolist()), tuple((sizes / total).tolist())


def _frozen(part: Any) -> Any:
    return tuple(map(_frozen, part)) if isinstance(part, list | tuple) else part
