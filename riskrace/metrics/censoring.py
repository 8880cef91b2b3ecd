"""Inverse probability of censoring weights (IPCW), under right censoring and delayed entry."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from riskrace.metrics.life_table import LifeTable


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
        step = table.steps_by(table.exit[table.ended]) - 1
        event = np.zeros(len(table.rows))
        event[table.ended] = table.survival[step] / table.at_risk[step]
        return cls(table, event)

    def at(self, time: float) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """Every row's weight at a horizon, and whether it has had an event by then.

        Where follow-up ends exactly at the horizon, the rows censored then stand for the event-free. Beyond
        that the weights are NaN: part of the population is event-free, but no row stands for it.
        """
        table = self.table
        happened = table.ended & (table.exit <= time)
        free = (table.entry <= time) & (time < table.exit)
        if not free.any():
            free = table.lost & (table.exit == time)
        survival, count = table.survival[table.steps_by(np.asarray(time))], free.sum()
        weight = np.nan if survival > 0 and not count else survival / max(count, 1)
        return happened * self.event + free * weight, happened
