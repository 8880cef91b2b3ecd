"""Inverse probability of censoring weights (IPCW), under right censoring and delayed entry."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from riskrace.intervals import FEWEST_UNITS
from riskrace.metrics.life_table import LifeTable, accumulate, inverse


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
