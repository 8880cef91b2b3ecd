"""From a model's draws of survival, incidence and hazard to estimates, bands and tidy frames."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskrace.errors import InputError
from riskrace.progress import progress_bar

KINDS = ("cif", "survival", "hazard", "incidence", "cause_probability")

_BLOCK_VALUES = 1 << 23
_SMALL_BLOCK_ROWS = 64
_TIME_BLOCKS = (4, 16, 64, 128)

_sketching: ContextVar[bool] = ContextVar("sketching", default=False)


@contextmanager
def sketching() -> Iterator[None]:
    """In this block curves are for pictures and rounded tables, so an error of 0.001 in a draw will do."""
    token = _sketching.set(True)
    try:
        yield
    finally:
        _sketching.reset(token)


def is_sketch() -> bool:
    """Whether a model may trade accuracy for speed, as `sketching` allows."""
    return _sketching.get()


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


#: Maps the indices of some rows and a sorted array of times to their curves.
CurveFunction = Callable[[np.ndarray, np.ndarray], Curves]


@dataclass(frozen=True)
class CurveSource:
    """A fitted model's curves for a set of rows, to be evaluated a block at a time.

    `sample` gives `n_draws` posterior draws. `point` gives a single set of curves that serves as the
    estimate in place of their mean. A model has one or both. If they are `compiled`, they are called with a
    few fixed shapes only: with `width` times at once, if that is given.
    """

    n_rows: int
    n_causes: int
    n_draws: int
    sample: CurveFunction | None
    point: CurveFunction | None
    compiled: bool = True
    width: int | None = None

    def blocks(
        self, times: np.ndarray, *, whole: bool = False
    ) -> Iterator[tuple[slice, np.ndarray, Curves | None, Curves | None]]:
        """Yield rows, positions in `times`, draws and point curves, in bounded memory.

        With `whole`, each block holds all the times, in sorted order.
        """
        order = np.argsort(times, kind="stable")
        width = len(times) if whole else min(len(times), _TIME_BLOCKS[-1])
        values = max(self.n_draws, 16) * (2 * self.n_causes + 1) * max(width, _padded_width(width))
        room = max(_BLOCK_VALUES // values, 1)
        small = _SMALL_BLOCK_ROWS // (8 if (self.width or width) > 16 else 1)  # padding rows cost time too
        height = min(1 << (room.bit_length() - 1), small if self.compiled and self.n_rows <= 8192 else 4096)

        def evaluate(function: CurveFunction | None, rows: np.ndarray, some: np.ndarray) -> Curves | None:
            if function is None:
                return None
            if self.compiled:
                return in_fixed_shapes(function, rows, some, height, self.width or _padded_width(width))
            return Curves(*map(np.asarray, function(rows, some)))

        with progress_bar(self.n_rows, "row", "predicting") as bar:
            for top in range(0, self.n_rows, height):
                rows = np.arange(top, min(top + height, self.n_rows))
                for left in range(0, len(times), width):
                    columns = order[left : left + width]
                    draws, point = (evaluate(one, rows, times[columns]) for one in (self.sample, self.point))
                    yield slice(top, top + len(rows)), columns, draws, point
                bar.update(len(rows))

    def expected(self, times: np.ndarray) -> np.ndarray:
        """Survival and cumulative incidences, with axes (rows, 1 + causes, times)."""
        result = np.empty((self.n_rows, 1 + self.n_causes, len(times)))
        for rows, columns, draws, point in self.blocks(times):
            curves = point or draws
            assert curves is not None
            result[rows, 0, columns] = curves.survival.mean(axis=0, dtype=np.float64)
            result[rows, 1:, columns] = curves.cif.mean(axis=0, dtype=np.float64)
        return result

    def band(self, times: np.ndarray, kind: str, level: float) -> Band:
        """One kind of curve for every row, with its equal-tailed credible band."""
        shape = (self.n_rows, 1 if kind == "survival" else self.n_causes, len(times))
        band = Band(np.empty(shape), np.empty(shape), np.empty(shape))
        for rows, columns, draws, point in self.blocks(times):
            for whole, part in zip(band, summarise(draws, point, kind, level), strict=True):
                whole[rows, :, columns] = part
        return band

    def pooled(self, times: np.ndarray) -> tuple[Curves | None, Curves | None]:
        """The draws and point curves of the rows taken as one population, as a single row.

        Survival and incidences are means over rows. The hazard is that of the mixture: each row's counts in
        proportion to its survival.
        """
        totals = [
            np.zeros((size, 1, 1 + 2 * self.n_causes, len(times))) if function else None
            for size, function in ((self.n_draws, self.sample), (1, self.point))
        ]
        for _, columns, *both in self.blocks(times):
            for total, curves in zip(totals, both, strict=True):
                if total is not None and curves is not None:
                    parts = [select(curves, kind) for kind in ("survival", "cif", "incidence")]
                    sums = [part.sum(axis=1, keepdims=True, dtype=np.float64) for part in parts]
                    total[..., columns] += np.concatenate(sums, axis=2) / self.n_rows
        draws, point = (None if total is None else _unpack(total, self.n_causes) for total in totals)
        return draws, point


def in_fixed_shapes(
    function: CurveFunction, rows: np.ndarray, times: np.ndarray, height: int, width: int | None = None
) -> Curves:
    """Call a jitted model with `height` rows and one of a few numbers of times, to spare compiling."""
    width, parts = width or _padded_width(len(times)), []
    padded = rows[np.minimum(np.arange(height), len(rows) - 1)]
    for left in range(0, len(times), width):
        some = times[left : left + width]
        curves = function(padded, np.pad(some, (0, width - len(some)), mode="edge"))
        parts.append([np.asarray(part)[:, : len(rows), ..., : len(some)] for part in curves])
    return Curves(*(np.concatenate(x, axis=-1) if len(x) > 1 else x[0] for x in zip(*parts, strict=True)))


def select(curves: Curves, kind: str) -> np.ndarray:
    """The draws of one kind of curve, with axes (draws, rows, causes, times). Survival has one "cause"."""
    if kind == "survival":
        return curves.survival[:, :, None]
    if kind == "incidence":
        return curves.hazard * curves.survival[:, :, None]
    if kind == "cause_probability":
        return _shares(curves.hazard, 1 / curves.hazard.shape[2])
    return curves.cif if kind == "cif" else curves.hazard


def summarise(draws: Curves | None, point: Curves | None, kind: str, level: float) -> Band:
    """Reduce draws to an estimate and a band that contains it."""
    central = point or draws
    assert central is not None
    values = select(central, kind)
    estimate = values.mean(axis=0, dtype=np.float64)
    if kind == "cause_probability":  # the predictive probability is a ratio of means, not a mean of ratios
        estimate = _shares(select(central, "incidence").mean(axis=0, dtype=np.float64), estimate)
    return banded(estimate, None if draws is None else select(draws, kind) if point else values, level)


def banded(estimate: np.ndarray, draws: np.ndarray | None, level: float) -> Band:
    """An estimate with the equal-tailed interval of `draws`, widened if need be to contain it."""
    if draws is None:
        return Band(estimate, np.full_like(estimate, np.nan), np.full_like(estimate, np.nan))
    lower, upper = equal_tails(draws, level)
    return Band(estimate, np.minimum(lower, estimate), np.maximum(upper, estimate))


def reduce_draws(
    measure: Callable[[Curves], np.ndarray], both: Sequence[Curves | None], level: float
) -> Band:
    """The band of a `measure` of `both` the draws and the point curves, either of which may be None."""
    draws, point = (None if curves is None else measure(curves) for curves in both)
    central = draws if point is None else point
    assert central is not None
    return banded(central.mean(axis=0, dtype=np.float64), draws, level)


def equal_tails(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles over the first axis. A vectorised sort is several times faster than `numpy.quantile`."""
    ordered = np.moveaxis(draws, 0, -1).copy()
    ordered.sort(axis=-1)

    def quantile(share: float) -> np.ndarray:
        below, fraction = divmod(share * (len(draws) - 1), 1)
        low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, len(draws) - 1)]
        if not fraction:  # an infinite neighbour would give NaN
            return low.astype(np.float64)
        return low.astype(np.float64) * (1 - fraction) + high.astype(np.float64) * fraction

    return quantile((1 - level) / 2), quantile((1 + level) / 2)


def tidy(
    band: Band, kind: str, causes: Sequence[Any], times: np.ndarray, ids: np.ndarray | None = None
) -> pd.DataFrame:
    """Lay a band out with one line for each row, cause and time, without copying it."""
    n_rows, n_causes, n_times = band.estimate.shape
    columns = row_labels(n_rows, n_causes * n_times, ids)
    if kind != "survival":
        codes = np.repeat(np.arange(n_causes, dtype=np.int16), n_times)
        if any(isinstance(cause, str) for cause in causes):
            columns["cause"] = pd.Categorical.from_codes(np.tile(codes, n_rows), categories=list(causes))
        else:
            columns["cause"] = np.tile(np.asarray(causes)[codes], n_rows)
    columns["time"] = np.tile(times, n_rows * n_causes)
    columns.update(zip((kind, "lower", "upper"), (part.reshape(-1) for part in band), strict=True))
    return pd.DataFrame(columns, copy=False)


def row_labels(n_rows: int, lines: int, ids: np.ndarray | None) -> dict[str, Any]:
    """The first column of a frame with some `lines` for each row: ``row``, or ``id`` if there are ids."""
    if ids is None:
        return {"row": np.repeat(np.arange(n_rows), lines)}
    if ids.dtype.kind in "biuf":
        return {"id": np.repeat(ids, lines)}
    codes, labels = pd.factorize(ids)
    return {"id": pd.Categorical.from_codes(np.repeat(codes.astype(np.int32), lines), labels)}


def check_times(times: Any, key: str = "times") -> np.ndarray:
    """Return horizons as a one-dimensional array, or refuse them."""
    try:
        values = np.atleast_1d(np.asarray(times, np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{key} must be numbers, such as [1, 5], not {times!r}.") from None
    if values.ndim != 1 or not len(values):
        raise InputError(f"{key} must be a flat list with at least one time, such as [1, 5].")
    wrong = values[~(np.isfinite(values) & (values >= 0))]
    if len(wrong):
        raise InputError(f"{key} must be finite and not negative; found {wrong[0]:g}.")
    return values


def _shares(values: np.ndarray, fallback: Any) -> np.ndarray:
    total = values.sum(axis=-2, keepdims=True)
    return np.where(total > 0, values / np.where(total > 0, total, 1), fallback)


def _padded_width(n_times: int) -> int:
    return next((size for size in _TIME_BLOCKS if size >= n_times), _TIME_BLOCKS[-1])


def _unpack(total: np.ndarray, n_causes: int) -> Curves:
    survival, cif, incidence = np.split(total, [1, 1 + n_causes], axis=2)
    return Curves(survival[:, :, 0], cif, incidence / np.maximum(survival, np.finfo(np.float64).tiny))
