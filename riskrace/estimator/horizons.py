"""The times at which to predict, and what to say of those that the data cannot check."""

from typing import Any

import numpy as np

from riskrace.curves import check_times
from riskrace.estimator.paths import check_landmark
from riskrace.notices import notify


def horizons(times: Any, landmark: Any, defaults: np.ndarray, last_time: float) -> np.ndarray:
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
    notify_beyond(values, last_time)
    return values


def notify_beyond(times: np.ndarray, last_time: float) -> None:
    """Say which times lie after the end of follow-up."""
    beyond = times > last_time * (1 + 1e-9)
    if beyond.any():
        notify(
            "extrapolation",
            f"Follow-up ends at {last_time:.6g}, so predictions at later times "
            f"(up to {times.max():.6g}) are extrapolations that the data cannot check.",
            beyond.sum(),
        )
