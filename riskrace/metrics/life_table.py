"""Risk sets and event counts: what Aalen-Johansen and the censoring weights are both made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.data.outcomes import Outcomes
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
    survival
        The Kaplan-Meier curve: 1, then its value just after each of `event_times`.
    """

    rows: Int[np.ndarray, " rows"]
    subject: Int[np.ndarray, " rows"]
    entry: Float[np.ndarray, " rows"]
    exit: Float[np.ndarray, " rows"]
    shares: Float[np.ndarray, "causes rows"]
    event_times: Float[np.ndarray, " steps"]
    at_risk: Int[np.ndarray, " steps"]
    events: Float[np.ndarray, "causes steps"]
    survival: Float[np.ndarray, " steps+1"]

    @classmethod
    def of(cls, outcomes: Outcomes) -> "LifeTable":
        """Tabulate outcomes, giving notice of any `APPROXIMATIONS`."""
        if words := approximations(outcomes):
            notify("approximate_outcomes", f"Aalen-Johansen estimates and scores are approximate: {words}.")
        exits = exit_times(outcomes)
        rows = np.flatnonzero(outcomes.used & (exits > outcomes.entry))
        entry, exits, cause = outcomes.entry[rows], exits[rows], outcomes.cause[rows]

        shares = (np.arange(1, len(outcomes.causes) + 1)[:, None] == cause).astype(np.float64)
        known = shares.sum(axis=1, keepdims=True)
        shares[:, cause == UNKNOWN_CAUSE] = known / known.sum() if known.any() else 1 / len(known)

        ended = cause != CENSORED
        event_times, step, counts = np.unique(exits[ended], return_inverse=True, return_counts=True)
        events = np.array([np.bincount(step, share[ended], len(event_times)) for share in shares], np.float64)
        at_risk = count_at_risk(entry, exits, event_times)
        survival = np.concatenate([[1.0], np.cumprod(1 - counts / at_risk)])
        if len(counts) and survival[-2] == 0:
            emptied = event_times[np.argmin(survival) - 1]
            notify(
                "empty_risk_set",
                f"Everyone under observation at time {emptied:.6g} had an event, "
                "so Aalen-Johansen estimates and scores ignore those who entered later. "
                "Move the earliest entry times up to a time at which more subjects are at risk.",
            )
        return cls(rows, outcomes.subject[rows], entry, exits, shares, event_times, at_risk, events, survival)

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
        return accumulate(self.survival[:-1] * self.events / self.at_risk)

    def steps_by(self, times: np.ndarray) -> np.ndarray:
        """How many of `event_times` are at or before each time, which is its index into `survival`."""
        return np.searchsorted(self.event_times, times, side="right")


def accumulate(jumps: np.ndarray) -> np.ndarray:
    """Running sums along the last axis, starting from 0."""
    sums = np.zeros((*jumps.shape[:-1], jumps.shape[-1] + 1), np.result_type(jumps, np.int64))
    np.cumsum(jumps, axis=-1, out=sums[..., 1:])
    return sums


def exit_times(outcomes: Outcomes) -> Float[np.ndarray, " rows"]:
    """When each row leaves the risk set: its time, or the midpoint of the interval that holds its event."""
    return np.where(np.isfinite(outcomes.upper), (outcomes.time + outcomes.upper) / 2, outcomes.time)


def count_at_risk(entry: np.ndarray, exits: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The number of rows with entry < time <= exit, for each time."""
    return np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(exits), times)


def first_rows(outcomes: Outcomes) -> Int[np.ndarray, " rows"]:
    """For each row, the position of its subject's earliest row, preferring rows that are used."""
    order = np.lexsort((outcomes.entry, ~outcomes.used, outcomes.subject))
    return order[np.searchsorted(outcomes.subject[order], outcomes.subject)]
