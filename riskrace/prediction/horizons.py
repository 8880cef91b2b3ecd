"""The times at which to predict, and what to say of those that the data cannot check."""

from typing import Any

import numpy as np

from riskrace.cohort import Cohort
from riskrace.curves import check_times
from riskrace.data.outcomes.validation import Outcomes
from riskrace.notices import notify
from riskrace.prediction.paths import check_landmark

#: A twentieth of the largest number at risk is enough to speak of a time, within these bounds.
_ENOUGH_AT_RISK = (20, 100)


def round_horizons(outcomes: Outcomes, quartiles: np.ndarray, last_time: float) -> np.ndarray:
    """The multiples of 1, 2 or 5 times a power of ten that lie near the quartiles of the event times."""
    start, times = outcomes.entry[outcomes.used].min(), np.unique(quartiles)
    room = np.minimum(np.diff(times, prepend=start), np.append(np.diff(times), times[-1] - start)).clip(
        times * 1e-6
    )
    sizes = 10 ** np.floor(np.log10(room * (1 + 1e-9)))[:, None] * [1, 2, 5]
    steps = np.where(sizes <= room[:, None] * (1 + 1e-9), sizes, 0).max(axis=1)
    rounded = np.minimum(np.round(times / steps), np.floor(last_time * (1 + 1e-12) / steps)) * steps
    return np.unique([float(f"{time:.12g}") for time in np.where(rounded > start, rounded, times)])


def horizons(times: Any, landmark: Any, defaults: np.ndarray, last_time: float, reach: float) -> np.ndarray:
    """The times asked for, or else the `defaults` that follow the landmark."""
    landmark = check_landmark(landmark)
    start = landmark.min() if isinstance(landmark, np.ndarray) else 0.0
    if times is not None:
        values = check_times(times)
    elif not len(values := defaults[defaults > start]):
        values = np.array([max(last_time, start)])
    if early := (values < start).sum():
        notify(
            "before_landmark",
            f"Times count from time 0, so the risk at those before the landmark ({start:.6g}) is zero.",
            early,
        )
    notify_beyond(values, last_time, reach)
    return values


def notify_beyond(times: np.ndarray, last_time: float, reach: float = np.inf) -> None:
    """Say which times lie after the end of follow-up."""
    beyond = times > last_time * (1 + 1e-9)
    if beyond.any():
        fate = "extrapolations that the data cannot check"
        if np.isfinite(reach):
            fate = "left empty. model=wdr and model=weibull can extrapolate"
        notify(
            "extrapolation",
            f"Follow-up ends at {last_time:.6g}, so predictions at later times "
            f"(up to {times.max():.6g}) are {fate}.",
            beyond.sum(),
        )


def observed_start(cohort: Cohort) -> float:
    """The first time at which enough subjects are at risk, which is 0 without delayed entry."""
    entry, exits = np.asarray(cohort.entry), np.asarray(cohort.time)
    if not entry.any():
        return 0.0
    count, times = np.ones(len(entry)) if cohort.count is None else np.asarray(cohort.count), np.unique(entry)
    at_risk = np.cumsum(
        np.bincount(np.searchsorted(times, entry), count, len(times) + 1)
        - np.bincount(
            np.searchsorted(times, np.maximum(exits, np.nextafter(entry, np.inf))), count, len(times) + 1
        )
    )[:-1]
    enough = min(np.clip(at_risk.max() / 20, *_ENOUGH_AT_RISK), at_risk.max() / 2)
    return float(times[np.argmax(at_risk >= enough)])


def notify_late_start(cohort: Cohort, time_scale: float) -> None:
    """Propose a late `observed_start` as a landmark."""
    if start := observed_start(cohort) * time_scale:
        notify(
            "unobserved_start",
            f"Few subjects or none were at risk before time {start:.4g}, so risks from time 0 can be "
            f"far off. predict.landmark={start:.4g} gives those that the data can check.",
        )
