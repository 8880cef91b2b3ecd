"""Risk sets and event counts: what Aalen-Johansen and the censoring weights are both made of."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.data.outcomes.validation import Outcomes
from riskrace.intervals import effective
from riskrace.metrics.units import Units
from riskrace.notices import notify

#: The outcome kinds that a life table cannot hold exactly, and what it does with them.
APPROXIMATIONS = {
    "interval": "an event known only to lie in an interval is placed at its midpoint",
    "unknown_cause": "an event of unknown cause is shared among the causes as the other events are",
    "unknown_time": "an event at an unknown time is left out",
}


def approximations(outcomes: Outcomes) -> str:
    """In words, what a life table of these outcomes approximates; "" if it is exact."""
    return "; ".join(words for kind, words in APPROXIMATIONS.items() if kind in outcomes.kinds)


@dataclass(frozen=True)
class LifeTable:
    """The rows that are at risk at some time, and their counts at each distinct event time.

    A row is at risk over (`entry`, `exit`]. So at a tied time, a row that is censored then is still at risk
    and a row that enters then is not.

    Attributes
    ----------
    rows, subject
        The positions of these rows in the outcomes, and the numbers of their subjects.
    shares
        How much of each row's event belongs to each cause: all 0 for a censored row.
    entered, left
        The `steps_by` each row's entry and exit.
    weight
        How many people each row stands for: its `count` times its sampling weight.
    """

    rows: Int[np.ndarray, " rows"]
    subject: Int[np.ndarray, " rows"]
    entry: Float[np.ndarray, " rows"]
    exit: Float[np.ndarray, " rows"]
    shares: Float[np.ndarray, "causes rows"]
    event_times: Float[np.ndarray, " steps"]
    entered: Int[np.ndarray, " rows"]
    left: Int[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    count: Float[np.ndarray, " rows"]
    cluster: Int[np.ndarray, " rows"] | None

    @classmethod
    def of(cls, outcomes: Outcomes) -> "LifeTable":
        """Tabulate outcomes, giving notice of any `APPROXIMATIONS`."""
        if words := approximations(outcomes):
            notify("approximate_outcomes", f"Aalen-Johansen estimates and scores are approximate: {words}.")
        exits = exit_times(outcomes := outcomes.well_observed())
        rows = np.flatnonzero(outcomes.used & (exits > outcomes.entry))
        entry, exits, cause = outcomes.entry[rows], exits[rows], outcomes.cause[rows]
        weight = row_weights(outcomes)[rows]

        shares = (np.arange(1, len(outcomes.causes) + 1)[:, None] == cause).astype(np.float64)
        known = (shares @ weight)[:, None]
        shares[:, cause == UNKNOWN_CAUSE] = known / known.sum() if known.any() else 1 / len(known)

        times = np.unique(exits[cause != CENSORED])
        entered, left = (np.searchsorted(times, end, side="right") for end in (entry, exits))
        count, cluster = (
            row_counts(outcomes)[rows],
            None if outcomes.cluster is None else outcomes.cluster[rows],
        )
        table = cls(
            rows, outcomes.subject[rows], entry, exits, shares, times, entered, left, weight, count, cluster
        )
        if len(times) and table.survival[-2] == 0:
            emptied = times[np.argmin(table.survival) - 1]
            notify(
                "empty_risk_set",
                f"Everyone under observation at time {emptied:.6g} had an event, "
                "so Aalen-Johansen estimates and scores ignore those who entered later. "
                "Move the earliest entry times up to a time at which more subjects are at risk.",
            )
        return table

    def reweighted(self, factors: np.ndarray) -> "LifeTable":
        """The table with each row's weight multiplied by a factor. A mask picks a group out."""
        return replace(self, weight=self.weight * factors)

    @cached_property
    def units(self) -> Units:
        """The subjects or clusters, which are independent."""
        return Units.of(self.subject, self.count, self.cluster)

    def units_among(self, shares: np.ndarray) -> float:
        """The effective units among some rows, if weights or clusters make that matter, and otherwise inf."""
        if self.cluster is None and not np.ptp(self.weight / self.count) > 0:
            return np.inf
        return min(effective(self.weight * some, self.count, self.cluster) for some in (shares, 1))

    @property
    def cause_units(self) -> Float[np.ndarray, " causes"]:
        """The `units_among` the events of each cause."""
        return np.array([self.units_among(shares) for shares in self.shares])

    @cached_property
    def events(self) -> Float[np.ndarray, "causes steps"]:
        """The weight of the events of each cause at each step."""
        size = len(self.event_times) + 1
        return np.array(
            [np.bincount(self.left, self.weight * share, size)[1:] for share in self.shares], np.float64
        )

    @cached_property
    def survivors(self) -> Float[np.ndarray, " steps"]:
        """The weight of those who are at risk at each step, and have no event in it."""
        return self.spanning(self.left - self.ended)

    @cached_property
    def at_risk(self) -> Float[np.ndarray, " steps"]:
        """The weight of those at risk at each step."""
        return self.survivors + self.events.sum(axis=0)

    @cached_property
    def hazards(self) -> Float[np.ndarray, "causes steps"]:
        """The share of those at risk who have each cause at each step."""
        return self.events / np.where(self.at_risk > 0, self.at_risk, 1)

    @cached_property
    def survival(self) -> Float[np.ndarray, " steps+1"]:
        """The Kaplan-Meier curve: 1, then its value just after each of `event_times`."""
        shares = np.divide(
            self.survivors, self.at_risk, out=np.ones(len(self.at_risk)), where=self.at_risk > 0
        )
        return np.cumprod(np.append(1.0, shares))

    def spanning(self, stop: np.ndarray) -> Float[np.ndarray, " steps"]:
        """The weight at each step of the rows that count from their entry until before the step `stop`."""

        def total(weight: np.ndarray) -> np.ndarray:
            size = len(self.event_times) + 1
            return np.cumsum(
                (np.bincount(stop, weight, size) - np.bincount(self.entered, weight, size))[:0:-1]
            )[::-1]

        # Subtracting the entries can leave a rounding error where nobody is left.
        return total(self.weight) * (total(self.weight > 0) > 0) if self.entered.any() else total(self.weight)

    def followed(self, times: np.ndarray, members: np.ndarray | bool = True) -> np.ndarray:
        """How many subjects are at risk at each time. At the first entry, those who are followed from it."""
        times = np.where(times == self.entry.min(initial=np.inf), np.nextafter(times, np.inf), times)
        order, count = np.argsort(times), self.count * members
        before = [
            np.bincount(np.searchsorted(times[order], end, side="right"), count, len(times) + 1)
            for end in (self.entry, self.exit)
        ]
        return np.cumsum(before[0] - before[1])[np.argsort(order)].astype(np.int64)

    @cached_property
    def ended(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row ends in an event."""
        return np.asarray(self.shares.any(axis=0))

    @cached_property
    def lost(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row is censored, and not just followed at once by its subject's next row."""
        order = np.lexsort((self.entry, self.subject))
        earlier, later = order[:-1], order[1:]
        joined = (self.subject[earlier] == self.subject[later]) & (self.entry[later] <= self.exit[earlier])
        lost = ~self.ended
        lost[earlier[joined]] = False
        return lost

    @cached_property
    def incidence(self) -> Float[np.ndarray, "causes steps+1"]:
        """The Aalen-Johansen curves: 0, then their values just after each of `event_times`."""
        return accumulate(self.survival[:-1] * self.hazards)

    def steps_by(self, times: np.ndarray) -> np.ndarray:
        """How many of `event_times` are at or before each time, which is its index into `survival`."""
        return np.searchsorted(self.event_times, times, side="right")


def accumulate(jumps: np.ndarray) -> np.ndarray:
    """Running sums along the last axis, starting from 0."""
    sums = np.zeros((*jumps.shape[:-1], jumps.shape[-1] + 1), np.result_type(jumps, np.int64))
    np.cumsum(jumps, axis=-1, out=sums[..., 1:])
    return sums


def inverse(totals: np.ndarray) -> np.ndarray:
    """One over each total, or 0 where nobody is left."""
    return 1 / np.where(totals > 0, totals, np.inf)


def exit_times(outcomes: Outcomes) -> Float[np.ndarray, " rows"]:
    """When each row leaves the risk set: its time, or the midpoint of the interval that holds its event."""
    return np.where(np.isfinite(outcomes.upper), (outcomes.time + outcomes.upper) / 2, outcomes.time)


def row_counts(outcomes: Outcomes) -> np.ndarray:
    """How many identical subjects each row stands for."""
    return np.ones(len(outcomes), np.int64) if outcomes.count is None else outcomes.count


def row_weights(outcomes: Outcomes) -> Float[np.ndarray, " rows"]:
    """How many people each row stands for: its count times its sampling weight."""
    return row_counts(outcomes) * (1.0 if outcomes.weight is None else outcomes.weight)


def first_rows(outcomes: Outcomes) -> Int[np.ndarray, " rows"]:
    """For each row, the position of its subject's earliest row, preferring rows that are used."""
    if (np.diff(outcomes.subject) > 0).all():
        return np.arange(len(outcomes))
    order = np.lexsort((outcomes.entry, ~outcomes.used, outcomes.subject))
    return order[np.searchsorted(outcomes.subject[order], outcomes.subject)]


def subject_rows(outcomes: Outcomes) -> Int[np.ndarray, " subjects"]:
    """The position of the first row of each subject that informs a fit."""
    return np.flatnonzero((first_rows(outcomes) == np.arange(len(outcomes))) & outcomes.used)
