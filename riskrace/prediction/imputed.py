"""Pooling over imputations: those of the training rows, and those of a new row's gaps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskrace.curves import Curves, mixed
from riskrace.data.design.imputer import VARIANTS
from riskrace.data.design.matrix import Design
from riskrace.data.design.terms import Terms
from riskrace.intervals import nudges_towards
from riskrace.numerics import padded_range
from riskrace.posterior import Coefficients
from riskrace.prediction.paths import Paths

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


@dataclass(frozen=True)
class Pool:
    """The `fits` of a model to its imputations, each as a function of complete subjects, times and draws.

    If they are `compiled`, they are only ever given as many subjects as the pool is. If the draws are
    `nudges`, the last `VARIANTS` of them are free to go from a subject's mean towards each of its variants.
    """

    fits: Sequence[Callable[[Paths, np.ndarray, np.ndarray | None], Curves]]
    terms: Terms
    compiled: bool
    nudges: bool

    def curves(self, paths: Paths, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        """The curves over all fits. A subject with a gap is a mixture of complete ones."""
        if not (gaps := paths.any_of(self.terms.vague(paths.design))).any():
            return self._complete(paths, times, draws)
        found = self._mixtures(paths, gaps, times, draws)
        if gaps.all():
            return found
        rows = np.flatnonzero(~gaps)
        rest = self._complete(paths if self.compiled else paths.take(rows), times, draws)
        rest = Curves(*(np.asarray(part)[:, rows] for part in rest)) if self.compiled else rest
        order = np.argsort(np.argsort(gaps, kind="stable"))
        return Curves(*(np.hstack(parts)[:, order] for parts in zip(rest, found, strict=True)))

    def _complete(self, paths: Paths, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        return pooled_curves([partial(one, paths, times) for one in self.fits], draws)

    def _mixtures(
        self, paths: Paths, gaps: np.ndarray, times: np.ndarray, draws: np.ndarray | None
    ) -> Curves:
        some, count = paths.take(np.flatnonzero(gaps)), min(len(self.fits), VARIANTS)
        variants = self.terms.variants(some.design)

        def of(fit: int, designs: list[Design], draws: np.ndarray | None) -> Curves:
            tiled = some.take(np.tile(np.arange(len(some)), len(designs)))
            tiled, size = replace(tiled, design=Design.joined(designs)), len(tiled)
            height = len(paths) if self.compiled else min(size, max(len(paths), 64))
            blocks = (tiled.take(padded_range(top, height, size)) for top in range(0, size, height))
            parts = zip(*(self.fits[fit](block, times, draws) for block in blocks), strict=True)
            return Curves(*(np.concatenate(part, axis=1)[:, :size] for part in parts))

        if draws is not None and not self.nudges:
            return pooled_curves([partial(of, n % count, [one]) for n, one in enumerate(variants)], draws)
        parts = zip(*(of(n, variants[n::count], None) for n in range(count)), strict=True)
        points = Curves(*(np.hstack(part).reshape(VARIANTS, len(some), *part[0].shape[2:]) for part in parts))
        if draws is None:
            return mixed([points], [1])
        typical, found = self.terms.typical(some.design), []
        for kind, nudges, own in zip(Curves._fields, of(0, [typical], draws), points, strict=True):
            moves = nudges - nudges[:1]
            moves[-VARIANTS:] = nudges_towards(own, kind)
            found.append(own.mean(axis=0) + moves)
        return Curves(*found)


def pooled_coefficients(each: Sequence[Coefficients]) -> Coefficients:
    """Rubin's (1987) rules. Draws are pooled, with the variance between fits raised as they raise it."""
    if len(each) == 1:
        return each[0]
    estimates, count = np.array([one.estimate for one in each]), len(each)
    estimate, moves = estimates.mean(axis=0), estimates - estimates.mean(axis=0)
    between = np.einsum("mjp,mjq->jpq", moves, moves) * (count + 1) / (count * (count - 1))
    pooled = each[0]._replace(estimate=estimate, between=between)
    if draws := [one.draws for one in each if one.draws is not None]:
        more = moves * (np.sqrt((count + 1) / (count - 1)) - 1)
        return pooled._replace(
            draws=np.concatenate([own + move for own, move in zip(draws, more, strict=True)])
        )
    return pooled._replace(covariance=np.mean([np.asarray(one.covariance) for one in each], axis=0) + between)
