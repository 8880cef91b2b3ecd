"""From a model's draws of survival, incidence and hazard to estimates and bands."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from riskrace.errors import InputError

KINDS = ("cif", "survival", "hazard", "incidence", "cause_probability")


class Curves(NamedTuple):
    """Draws of the curves from which every kind follows.

    `survival` has axes (draws, rows, times); `cif` and `hazard` have (draws, rows, causes, times).
    """

    survival: Any
    cif: Any
    hazard: Any


class Band(NamedTuple):
    """An estimate and its bounds, with axes (rows, causes, times). Bounds are NaN for a point estimate."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def without(self, void: np.ndarray) -> "Band":
        """The same, but empty in some places."""
        return Band(*(np.where(void, np.nan, part) for part in self)) if void.any() else self


def select(curves: Curves, kind: str) -> np.ndarray:
    """The draws of one kind of curve, with axes (draws, rows, causes, times). Survival has one "cause"."""
    if kind == "survival":
        return curves.survival[:, :, None]
    if kind == "incidence":
        return curves.hazard * curves.survival[:, :, None]
    if kind == "cause_probability":
        return _shares(curves.hazard, 1 / curves.hazard.shape[2])
    return curves.cif if kind == "cif" else curves.hazard


def central(curves: Curves | None, kind: str) -> np.ndarray:
    """The estimate of one kind of curve, from its draws or its point."""
    assert curves is not None
    estimate = _mean(select(curves, kind))
    if kind == "cause_probability":  # the predictive probability is a ratio of means, not a mean of ratios
        return _shares(_mean(select(curves, "incidence")), estimate)
    return estimate


def banded(estimate: np.ndarray, draws: np.ndarray | None, level: float) -> Band:
    """An estimate with the equal-tailed interval of `draws`, widened if need be to contain it."""
    if draws is None:
        return Band(estimate, np.full_like(estimate, np.nan), np.full_like(estimate, np.nan))
    lower, upper = equal_tails(draws, level)
    return Band(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))


def equal_tails(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles over the first axis. A vectorised sort is several times faster than `numpy.quantile`."""
    xp = draws.__array_namespace__()
    ordered = xp.sort(xp.moveaxis(draws, 0, -1).copy(), axis=-1)

    def quantile(share: float) -> np.ndarray:
        below, fraction = divmod(share * (len(draws) - 1), 1)
        low, high = (
            np.asarray(ordered[..., min(int(below) + more, len(draws) - 1)], np.float64) for more in (0, 1)
        )
        return low * (1 - fraction) + high * fraction if fraction else low  # a neighbour may be infinite

    return quantile((1 - level) / 2), quantile((1 + level) / 2)


def mixed(members: Sequence[Curves], weights: Sequence[float] | np.ndarray) -> Curves:
    """The mixture of the members' draws, as one draw. A hazard counts in proportion to its survival."""
    shares = [
        np.full(len(one.survival), weight / len(one.survival))
        for one, weight in zip(members, weights, strict=True)
    ]
    share = np.concatenate(shares)
    survival, cif, hazard = (np.concatenate(part) for part in zip(*members, strict=True))
    alive = share[:, None, None, None] * (survival[:, :, None] + np.float64(1e-300))
    hazard = (alive * hazard).sum(axis=0) / alive.sum(axis=0)
    return Curves(np.tensordot(share, survival, 1)[None], np.tensordot(share, cif, 1)[None], hazard[None])


def check_times(times: Any, key: str = "times") -> np.ndarray:
    """Return horizons as a one-dimensional array, or refuse them. Durations become days."""
    try:
        raw = np.atleast_1d(np.asarray(times))
        if raw.dtype == object and all(isinstance(time, timedelta) for time in raw.flat):
            raw = np.array([time / timedelta(days=1) for time in raw.flat]).reshape(raw.shape)
        if raw.dtype.kind == "M":
            raise TypeError("a date is no horizon")
        values = np.asarray(raw / np.timedelta64(1, "D") if raw.dtype.kind == "m" else raw, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be numbers, such as [1, 5], not {times!r}.") from None
    if values.ndim != 1 or not len(values):
        raise InputError(f"{key} must be a flat list with at least one time, such as [1, 5].")
    wrong = values[~(np.isfinite(values) & (values >= 0))]
    if len(wrong):
        raise InputError(f"{key} must be finite and not negative; found {wrong[0]:g}.")
    return values


def _mean(draws: np.ndarray) -> np.ndarray:
    """A device sums in a tree. NumPy sums along this axis in turn, and so needs more digits."""
    return np.asarray(
        draws.mean(axis=0, dtype=np.float64 if isinstance(draws, np.ndarray) else None), np.float64
    )


def _shares(values: np.ndarray, fallback: Any) -> np.ndarray:
    xp, total = values.__array_namespace__(), values.sum(axis=-2, keepdims=True)
    return xp.where(total > 0, values / xp.where(total > 0, total, 1), fallback)
