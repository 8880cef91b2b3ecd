"""Times recorded in coarse steps, and the intervals that they stand for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from riskrace.data.outcomes.events import CENSORED
from riskrace.data.outcomes.validation import Outcomes, with_kinds
from riskrace.errors import InputError, check_number
from riskrace.notices import notify

#: Steps are coarse if fewer than this many fit into the median event time, or if the hazard falls steeply in
#: the first.
_COARSE = 12
#: How far from its place, in steps, a time may lie: months are not all equally long.
_SLACK = 0.1
_LEAST_EVENTS, _MOST_VISITS = 20, 20


@dataclass(frozen=True)
class Steps:
    """How event times were rounded: an event recorded at t lies in the step that ends `shift` steps later.

    If the steps are uneven, `visits` lists their ends.
    """

    width: float
    shift: float = 0.0
    visits: tuple[float, ...] = ()

    def __str__(self) -> str:
        if self.visits:
            return f"at only {len(self.visits)} times, from {self.visits[0]:.4g} to {self.visits[-1]:.4g}"
        return f"in steps of {self.width:.4g}"

    def announce(self) -> None:
        """Say how the times are fitted."""
        before, after = (1 - self.shift) * self.width, self.shift * self.width
        interval = f"(t{f' - {before:.4g}' if before else ''}, t{f' + {after:.4g}' if after else ''}]"
        notify(
            "coarse_times",
            f"Events are recorded {self}{', rounded down as some are at 0' * (self.shift == 1)}, so one at t "
            f"is fitted as lying {'between the time before and t' if self.visits else f'in {interval}'}. "
            "Set data.resolution to another step, or to false for exact times.",
        )

    def widen(self, outcomes: Outcomes, last_event: float) -> Outcomes:
        """The outcomes with each exact event replaced by its interval."""
        exact, recorded = outcomes.time == outcomes.upper, outcomes.recorded()
        if self.visits:
            ends = np.array([0.0, *self.visits])
            lower = ends[np.maximum(np.searchsorted(ends, recorded) - 1, 0)]
        else:
            lower = recorded - (1 - self.shift) * self.width
        lower = np.where(lower < outcomes.entry + 1e-6 * self.width, outcomes.entry, lower)
        upper = np.maximum(recorded + self.shift * self.width, outcomes.upper)
        time, used = np.where(exact, lower, outcomes.time), outcomes.used
        if self.shift == 1 and "time_varying" not in outcomes.kinds:
            # On average the censored saw half of their last step, unless follow-up ended as it began.
            seen = (outcomes.cause == CENSORED) & (time <= last_event) & outcomes.timed
            time, used = time + seen * self.width / 2, used | seen
            for amounts in (outcomes.count, outcomes.weight):
                used = used if amounts is None else used & (amounts > 0)
        upper = np.where(exact, upper, outcomes.upper)
        return with_kinds(replace(outcomes, time=time, upper=upper, used=used, given=None))


def find_steps(outcomes: Outcomes, resolution: Any = None) -> Steps | None:
    """The steps that ``data.resolution`` names, or by default those of the events if they are coarse."""
    if resolution is False:
        return None
    if resolution is not None:
        check_number("data.resolution (the step in which times were recorded, or false)", resolution)
    exact = outcomes.used & (outcomes.time == outcomes.upper)
    times = outcomes.recorded()[exact]
    if not len(times):
        return None
    if resolution is not None:
        return Steps(float(resolution), float(times.min() == 0))
    if "interval" in outcomes.kinds or len(np.unique(times[:20_000])) > 2_000:
        return None
    values, place = np.unique(times, return_inverse=True)
    counts = np.bincount(place, None if outcomes.count is None else outcomes.count[exact])
    if len(values) < 2 or counts.sum() < max(_LEAST_EVENTS, 2 * len(values)):
        return None
    steps = _steps_of(values, counts)
    median = values[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    steep = counts[0] / counts.sum() > max(0.01, 2 / counts.sum() ** 0.5) and counts[0] > 1.2 * counts[1]
    return (
        steps
        if steps and (_COARSE * steps.width > median or (steep and values[0] < 1.1 * steps.width))
        else None
    )


def _steps_of(values: np.ndarray, counts: np.ndarray) -> Steps | None:
    """The grid on which the distinct event times lie."""
    gaps = np.diff(values)
    width = float(gaps.sum() / np.rint(gaps / gaps.min()).sum())
    # Where every time has many events, a step without any was no time of recording.
    ends = np.diff(values, prepend=0)
    if len(values) <= _MOST_VISITS and values[0] > 0 and counts.min() >= 5 and gaps.max() > 1.4 * gaps.min():
        return Steps(float(np.median(ends)), visits=tuple(values.tolist()))
    for shift in (0.0, 0.5):
        places = values / width - shift
        if np.average(np.abs(places - np.rint(places)) < _SLACK, weights=counts) > 0.95:
            return Steps(width, shift or float(values[0] == 0))
    return None


def as_intervals(outcomes: Outcomes, resolution: Any = None) -> Outcomes:
    """The outcomes that a model of intervals is fitted to, with a notice if they differ from the recorded."""
    if (steps := find_steps(outcomes, resolution)) is None:
        return outcomes
    steps.announce()
    return steps.widen(outcomes, float(outcomes.event_times().max()))


def refuse_steps(outcomes: Outcomes, resolution: Any, title: str) -> None:
    """For a model of smooth hazards that takes no intervals: refuse times that are too coarse for it."""
    if steps := find_steps(outcomes, resolution):
        raise InputError(
            f"Events are recorded {steps}, but {title} takes them as exact, which makes early risks too low. "
            "Use model=wdr, which fits them as intervals, or set data.resolution=false."
        )
