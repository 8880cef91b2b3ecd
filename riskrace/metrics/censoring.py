"""Inverse probability of censoring weights (IPCW), under right censoring and delayed entry."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from riskrace.metrics.life_table import LifeTable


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
        ended = table.shares.any(axis=0)
        step = table.steps_by(table.exit[ended]) - 1
        event = np.zeros(len(table.rows))
        event[ended] = table.survival[step] / table.at_risk[step]
        return cls(table, event)

    def event_free(self, times: np.ndarray) -> Float[np.ndarray, " times"]:
        """The weight of a row that is event-free at each horizon.

        It is NaN where part of the population is event-free but no row is under observation to stand for it.
        """
        table = self.table
        entered, left = (np.searchsorted(np.sort(ends), times, "right") for ends in (table.entry, table.exit))
        survival = table.survival[table.steps_by(times)]
        return np.where((entered == left) & (survival > 0), np.nan, survival / np.maximum(entered - left, 1))

    def at(self, times: np.ndarray) -> tuple[Float[np.ndarray, "rows times"], Bool[np.ndarray, "rows times"]]:
        """Every row's weight at each horizon, and whether it has left by then. Undefined horizons are NaN."""
        left = self.table.exit[:, None] <= times
        observed = (self.table.entry[:, None] <= times) & ~left
        return left * self.event[:, None] + observed * self.event_free(times), left
