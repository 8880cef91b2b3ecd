"""Inverse probability of censoring weights (IPCW), under right censoring and delayed entry."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from riskrace.errors import InputError
from riskrace.intervals import FEWEST_UNITS
from riskrace.metrics.life_table import LifeTable, accumulate, inverse
from riskrace.metrics.newton import newton
from riskrace.metrics.partial_likelihood import Evaluation, RiskSets

#: The prior precision that keeps a model of censoring finite, and the log of the largest weight.
_RIDGE, _LARGEST_LOG = 0.05, 7.0


class Score(NamedTuple):
    """The value of a metric, and how far each row of the life table moves it.

    Summed within subjects, the influences are nearly independent, and their norm is the standard error.
    """

    value: float
    influence: Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class CensoringWeights:
    """The share of the population that a row stands for, when its status at a horizon is known.

    With S the Kaplan-Meier curve, an event at T has weight S(T-) / (rows at risk at T), and a row still
    under observation after the horizon h has S(h) / (rows like it). The weights at a horizon sum to one.

    For n subjects followed from time 0 these are 1 / (n G(T-)) and 1 / (n G(h)), where G is the Kaplan-Meier
    curve of censoring and, at a tied time, events leave its risk set first. In the form above they also
    correct for delayed entry. Entry and censoring are assumed not to depend on the covariates or the event.

    Attributes
    ----------
    event
        The weight of each row of the life table from its event onwards; 0 for a censored row.
    """

    table: LifeTable
    event: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, table: LifeTable) -> "CensoringWeights":
        """The weights of the rows of a life table."""
        each = np.append(0, table.survival[:-1] * inverse(table.at_risk))
        return cls(table, table.ended * table.weight * each[table.left])

    def at(self, time: float) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """Every row's weight at a horizon, and whether it has had an event by then.

        Where follow-up ends exactly at the horizon, the rows censored then stand for the event-free. Beyond
        that the weights are NaN: part of the population is event-free, but no row stands for it.
        """
        table, free = self.table, self._free(time)
        happened, survival = (
            table.ended & (table.exit <= time),
            table.survival[table.steps_by(np.asarray(time))],
        )
        weight = np.nan if survival > 0 and not free.any() else survival / (free.sum() or 1)
        return happened * self.event + free * weight, happened

    def units(self, time: float, cause: int) -> float:
        """The effective units behind a score, which sets those with the cause by then against the others."""
        table, (weight, happened) = self.table, self.at(time)
        cases = happened * table.shares[cause]
        sides = cases, (1 - cases) * (weight > 0)
        return min(table.units_among(side) if side @ table.count >= FEWEST_UNITS else 0 for side in sides)

    def estimated(self, score: Score, time: float) -> Score:
        """A score that is made of the weights `at` a horizon, with the influence of estimating them added."""
        table, free, horizon = self.table, self._free(time), int(self.table.steps_by(np.asarray(time)))
        happened = table.ended & (table.exit <= time)
        events = np.bincount(table.left[happened] - 1, score.influence[happened], len(table.event_times))
        rest = score.influence[free > 0].sum()
        later = (
            (rest + events.sum() - events.cumsum())
            * inverse(table.survivors)
            * (np.arange(len(events)) < horizon)
        )
        passing = accumulate(later * table.hazards.sum(axis=0) - events * inverse(table.at_risk))
        moved = passing[table.left] - passing[table.entered] - table.ended * np.append(0, later)[table.left]
        return Score(score.value, score.influence + table.weight * moved - free * rest / (free.sum() or 1))

    def _free(self, time: float) -> Float[np.ndarray, " rows"]:
        """The weight of each row that stands for the event-free."""
        table = self.table
        free = table.weight * ((table.entry <= time) & (time < table.exit))
        return free if free.any() else table.weight * (table.lost & (table.exit == time))


@dataclass(frozen=True)
class CoxCensoring:
    """A Cox model of censoring in a life table with one row a subject, all of whom enter together.

    At a tied time events leave first. Without covariates it gives the Kaplan-Meier curve.
    """

    table: LifeTable
    at: Evaluation | None
    information: np.ndarray
    times: Float[np.ndarray, " steps"]
    cumulative: Float[np.ndarray, " steps+1"]

    @classmethod
    def of(cls, table: LifeTable, design: Float[np.ndarray, "rows features"]) -> "CoxCensoring":
        if np.ptp(table.entry) or len(np.unique(table.subject)) < len(table.subject):
            raise InputError(
                "Censoring that depends on covariates needs one row a subject, and no delayed entry."
            )
        if not (lost := table.lost).any():
            return cls(table, None, np.empty(0), np.empty(0), np.zeros(1))
        design = (design - design.mean(axis=0)) / np.where(design.std(axis=0) > 0, design.std(axis=0), 1)
        ranks = 2.0 * np.unique(table.exit, return_inverse=True)[1] + lost
        sets = RiskSets.of(
            design, np.full(len(ranks), -1), ranks, lost, table.weight / table.weight.mean(), None
        )
        at, information, _ = newton(sets, np.full(design.shape[1], _RIDGE * len(ranks) / table.count.sum()))
        share = Evaluation(sets, 0 * at.coefficients).jumps.clip(1e-12, 1 - 1e-9)
        return cls(
            table,
            at,
            information,
            np.unique(table.exit[lost]),
            accumulate(at.jumps * -np.log1p(-share) / share),
        )

    def inverse(self, times: Any) -> Float[np.ndarray, " rows"]:
        """One over each row's chance of being uncensored just before a time, or before its own."""
        ratios = np.ones(len(self.table.rows)) if self.at is None else np.exp(self.at.predictor)
        return np.exp(np.minimum(ratios * self.cumulative[np.searchsorted(self.times, times)], _LARGEST_LOG))

    def influence(self, terms: Float[np.ndarray, " rows"], times: Any) -> Float[np.ndarray, " rows"]:
        """How estimating the model moves a sum of `terms`, each with its row's `inverse` at `times`."""
        if (at := self.at) is None:
            return 0 * terms
        sets, own = at.sets, terms * np.exp(at.predictor)
        steps = np.broadcast_to(np.searchsorted(self.times, times), own.shape)
        later = np.cumsum(np.bincount(steps, own, len(self.times) + 1)[:0:-1])[::-1]
        each = later / sets.over_steps(at.mass)
        moved = -at.mass * sets.over_rows(each * at.jumps)
        moved[sets.events] += sets.weight[sets.events] * each[sets.event_step]
        slopes = (own * self.cumulative[steps]) @ sets.design - (later * at.jumps) @ at.means
        return np.asarray(moved + self._residuals @ np.linalg.solve(self.information, slopes))

    @cached_property
    def _residuals(self) -> np.ndarray:
        assert self.at is not None
        return self.at.residuals()


@dataclass(frozen=True)
class CovariateWeights(CensoringWeights):
    """The weights under a `CoxCensoring`, scaled to sum to one at each horizon."""

    model: CoxCensoring

    @classmethod
    def given(cls, table: LifeTable, design: np.ndarray) -> "CovariateWeights":
        return cls(table, CensoringWeights.of(table).event, CoxCensoring.of(table, design))

    def at(self, time: float) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        marginal, happened = super().at(time)
        weight = (marginal > 0) * self.table.weight * self.model.inverse(self._until(time))
        return weight / (weight.sum() or 1) + 0 * marginal, happened

    def estimated(self, score: Score, time: float) -> Score:
        return Score(score.value, score.influence + self.model.influence(score.influence, self._until(time)))

    def _until(self, time: float) -> np.ndarray:
        return np.where(self.table.exit <= time, self.table.exit, np.nextafter(time, np.inf))
