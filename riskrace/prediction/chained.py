"""Chained imputation of a cohort's covariates, which knows its outcomes.

A gap is drawn from its law given the other covariates, times the row's likelihood under a Cox model of each
cause (Bartlett and others, 2015). Each sweep learns both anew from a Bayesian bootstrap of the completed
rows, which makes the imputations proper.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from riskrace.data.design.imputer import Variable
from riskrace.data.design.matrix import Design
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import Outcomes
from riskrace.metrics.life_table import accumulate, exit_times, row_counts, row_weights
from riskrace.metrics.partial_likelihood import Evaluation, RiskSets, binned

#: With a smaller share of gaps in every column, one imputation does. Otherwise there are at least so many.
_FEW_GAPS, FEWEST = 0.02, 5
#: More than `FEWEST` imputations together hold at most so many cells of the design.
_MOST_CELLS = 4_000_000
#: A counted row with a gap is divided into at most so many.
_PARTS = 64
#: The prior precisions of a log hazard ratio for one deviation, and for its square, which ends at `_LEVEL`.
_LINEAR, _SQUARE, _LEVEL = 0.5, 25.0, 9.0


def missing_share(design: Design, outcomes: Outcomes) -> float:
    """The largest share of the subjects that lacks any one covariate."""
    weight = row_weights(outcomes) * outcomes.used
    return 0.0 if design.gaps is None else float((weight @ design.gaps).max() / weight.sum())


def imputations_for(share: float, cells: int, most: int) -> int:
    """One for each percent that is missing (White, Royston and Wood, 2011), as far as is affordable."""
    return 1 if share < _FEW_GAPS else min(max(min(round(100 * share), _MOST_CELLS // cells), FEWEST), most)


def apart(design: Design, outcomes: Outcomes) -> tuple[np.ndarray, Outcomes]:
    """Divide the counted rows with gaps, whose subjects may differ. Also gives each new row's source."""
    if design.gaps is None or outcomes.count is None or "time_varying" in outcomes.kinds:
        return np.arange(len(outcomes)), outcomes
    parts = np.where(design.gaps.any(axis=1), outcomes.count.clip(1, _PARTS), 1)
    rows = np.repeat(np.arange(len(parts)), parts)
    count = (outcomes.count[rows] + np.arange(len(rows)) - (parts.cumsum() - parts)[rows]) // parts[rows]
    return rows, replace(outcomes.take(rows), count=count, subject=np.arange(len(rows)))


class Hazard(NamedTuple):
    """One cause's Cox model, with a coefficient for each joint feature and for the square of each `bent`."""

    coefficients: Float[np.ndarray, " terms"]
    times: Float[np.ndarray, " steps"]
    cumulative: Float[np.ndarray, " steps+1"]


@dataclass(frozen=True)
class Laws:
    """The law of the covariates, in the imputer of `terms`, and that of the outcome given them."""

    terms: Terms
    bent: np.ndarray
    hazards: dict[int, Hazard]
    centres: Any = ()
    spreads: Any = ()

    def redrawn(self, design: Design, outcomes: Outcomes, rng: np.random.Generator) -> Design:
        """One sweep over the gaps, which stay marked."""
        if design.gaps is None:
            return design
        matrix = design.matrix.copy()
        for one in self.terms.variables(design):
            rows = np.flatnonzero(design.gaps[:, one.number])
            picked = self._picked(one, matrix[rows], outcomes, rows, rng)
            matrix[np.ix_(rows, one.places)] = one.table[picked]
        return replace(design, matrix=matrix)

    def features(self, values: np.ndarray, places: np.ndarray | range) -> Float[np.ndarray, "rows terms"]:
        """What the hazards see of some columns of the design."""
        assert (imputer := self.terms.imputer)
        standard, (own, found) = np.zeros((len(values), len(imputer.joint))), imputer.standard(values, places)
        standard[:, found] = own
        return np.hstack([standard, np.minimum(standard[:, self.bent] ** 2, _LEVEL)])

    def crossed(self, matrix: np.ndarray) -> Float[np.ndarray, "rows terms"]:
        """What they see besides: the features that a formula computes, in deviations."""
        if not len(self.spreads):
            return matrix[:, :0]
        made = [one.kind == "term" for one in self.terms.features]
        return np.asarray((self.terms.expanded(Design(matrix)).matrix[:, made] - self.centres) / self.spreads)

    def refitted(self, matrix: np.ndarray, outcomes: Outcomes, weight: np.ndarray) -> "Laws":
        """After one of Newton's steps for each cause. The laws of one sweep are close to the last."""
        exits = exit_times(outcomes)
        rows, hazards = np.flatnonzero(outcomes.used & (exits > outcomes.entry)), {}
        features = np.hstack(
            [self.features(matrix[rows], range(matrix.shape[1])), self.crossed(matrix[rows])]
        )
        assert self.terms.imputer
        prior = np.full(features.shape[1], _LINEAR)
        prior[len(self.terms.imputer.joint) :][: len(self.bent)] = _SQUARE
        for cause in np.unique(causes := outcomes.cause[rows]).tolist():
            if cause > 0:
                sets = RiskSets.of(
                    features, outcomes.entry[rows], exits[rows], causes == cause, weight[rows], None
                )
                start = self.hazards[cause].coefficients if self.hazards else 0 * prior
                score, information = Evaluation(sets, start).derivatives()
                step = np.linalg.solve(information + np.diag(prior), score - prior * start)
                moved = start + step / max(np.abs(features @ step).max(initial=0) / 3, 1)
                hazards[cause] = Hazard(moved, sets.times, accumulate(Evaluation(sets, moved).jumps))
        return replace(self, hazards=hazards)

    def _picked(
        self,
        one: Variable,
        matrix: np.ndarray,
        outcomes: Outcomes,
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        assert (imputer := self.terms.imputer)
        odds, likelihood = imputer.log_odds(one, matrix), np.zeros((len(rows), len(one.table)))
        others = np.setdiff1d(np.arange(matrix.shape[1]), one.places)
        rest, own = self.features(matrix[:, others], others), self.features(one.table, one.places)
        ends, used = (outcomes.entry[rows], exit_times(outcomes)[rows]), outcomes.used[rows]
        slopes = (
            np.array([hazard.coefficients for hazard in self.hazards.values()])
            .reshape(len(self.hazards), -1)
            .T
        )
        ratios = (rest @ slopes[: own.shape[1]])[:, None] + own @ slopes[: own.shape[1]]
        for value, cells in enumerate(one.table) if len(self.spreads) else ():
            matrix[:, one.places] = cells
            ratios[:, value] += self.crossed(matrix) @ slopes[own.shape[1] :]
        for place, (cause, (_, times, cumulative)) in enumerate(self.hazards.items()):
            start, end = (cumulative[np.searchsorted(times, time, "right")] for time in ends)
            likelihood += (used & (outcomes.cause[rows] == cause))[:, None] * ratios[..., place]
            likelihood -= (used * (end - start))[:, None] * np.exp(ratios[..., place].clip(max=50))
        if "time_varying" not in outcomes.kinds:
            return imputer.pick(one, odds + likelihood, rng.random(len(rows)))
        # What all the rows of a subject lack is taken to be the same in all.
        subject, sizes = outcomes.subject[rows], np.bincount(outcomes.subject)
        always = (np.bincount(subject, minlength=len(sizes)) == sizes)[subject]
        group = np.unique(np.where(always, subject, -1 - rows), return_inverse=True)[1]
        odds = odds / np.bincount(group)[group, None] + likelihood
        odds = binned(group, np.ones(len(rows)), odds, group.max() + 1)
        return imputer.pick(one, odds, rng.random(len(odds)))[group]


def imputed(
    terms: Terms, design: Design, outcomes: Outcomes, count: int, seed: int, *, learn: bool = True
) -> tuple[Laws, list[Design]]:
    """The laws of a cohort, and `count` complete designs. Unless told to `learn`, it keeps the imputer."""
    laws, designs = Laws(terms, np.zeros(0, int), {}), [design]
    if terms.imputer and design.gaps is not None:
        sweeps = islice(
            _sweeps(terms, design, outcomes, seed, learn), 2 * (lag := lag_of(design, outcomes)), None, lag
        )
        states = list(islice(sweeps, count))
        laws, designs = states[-1][0], [replace(one, gaps=None) for _, one in states]
    if terms.imputer and learn:
        terms = _learnt(
            terms, replace(Design.joined(designs), gaps=design.gaps), outcomes, row_weights(outcomes)
        )
    return replace(laws, terms=terms), designs


def lag_of(design: Design, outcomes: Outcomes) -> int:
    """The sweeps in which the chain forgets: about as fast as the powers of the missing share fall."""
    events = replace(outcomes, used=outcomes.used & (outcomes.cause != 0))
    share = max(missing_share(design, outcomes), missing_share(design, events), 0.01)
    return int(np.ceil(np.log(0.1) / np.log(min(share, 0.9))))


def _sweeps(
    terms: Terms, design: Design, outcomes: Outcomes, seed: int, learn: bool
) -> Iterator[tuple[Laws, Design]]:
    rng, weight, sizes = np.random.default_rng(seed), row_weights(outcomes), np.maximum(_sizes(outcomes), 1)
    weight = weight * (row_counts(outcomes).sum() / weight.sum())
    design = replace(_learnt(terms, design, outcomes, weight).completed(design), gaps=design.gaps)
    assert terms.imputer
    curved = [one.places[0] for one in terms.variables(design) if len(one.table) > len(one.places) + 1]
    laws = Laws(terms, np.flatnonzero(np.isin(terms.imputer.joint, curved)), {})
    if (made := terms.expanded(design).matrix[:, [one.kind == "term" for one in terms.features]]).size:
        laws = replace(
            laws, centres=made.mean(axis=0), spreads=np.where(made.std(axis=0) > 0, made.std(axis=0), 1)
        )
    while True:
        drawn = weight * (rng.standard_gamma(sizes) / sizes)[outcomes.subject]
        laws = replace(laws, terms=_learnt(terms, design, outcomes, drawn)) if learn else laws
        for _ in range(1 if laws.hazards else 4):
            laws = laws.refitted(design.matrix, outcomes, drawn)
        yield laws, (design := laws.redrawn(design, outcomes, rng))


def _learnt(terms: Terms, design: Design, outcomes: Outcomes, weight: np.ndarray) -> Terms:
    """The terms, with the moments of one or more joined imputations, and the shares of what had gaps."""
    assert terms.imputer
    weight, shares = np.tile(weight * outcomes.used, len(design) // len(weight)), list(terms.imputer.shares)
    for one in terms.variables(design):
        values = design.matrix[:, one.places]
        nearest = (values @ one.table.T - np.square(one.table).sum(axis=1) / 2).argmax(axis=1)
        shares[one.number] = tuple(
            (np.bincount(nearest, weight, len(one.table)) / weight.sum() + 1e-12).tolist()
        )
    size = _sizes(outcomes).sum()
    return replace(
        terms, imputer=replace(terms.imputer.learnt(design.matrix, weight, size), shares=tuple(shares))
    )


def _sizes(outcomes: Outcomes) -> np.ndarray:
    """How many people each subject's number stands for."""
    sizes = np.zeros(outcomes.subject.max() + 1)
    sizes[outcomes.subject] = row_counts(outcomes)
    return sizes
