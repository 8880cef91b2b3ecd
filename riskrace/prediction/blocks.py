"""A model's curves for many rows, times and draws, evaluated a block at a time in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from riskrace.curves import Band, Curves, select
from riskrace.data.design.matrix import Design
from riskrace.intervals import Intervals
from riskrace.numerics import padded_range
from riskrace.runtime.devices import on_cpu
from riskrace.runtime.progress import progress_bar

_BLOCK_VALUES = 1 << 23

_SMALL_BLOCK_ROWS = 64
#: So few rows repay no compiling for the sake of speed.
_FEW_ROWS = 8192

_TIME_BLOCKS = (4, 16, 64, 128)

Rows = TypeVar("Rows", np.ndarray, Design)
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
    most_rows: int = 4096

    @property
    def sizes(self) -> tuple[int, int]:
        """How many draws and how many point curves a block has."""
        return self.n_draws * bool(self.sample), int(bool(self.point))

    def blocks(
        self, times: np.ndarray, *, whole: bool = False, fetch: bool = True
    ) -> Iterator[tuple[slice, np.ndarray, Curves | None, Curves | None]]:
        """Yield rows, positions in `times`, draws and point curves, in bounded memory.

        With `whole`, each block holds all the times, in sorted order. Without `fetch`, curves stay where
        the model made them.
        """
        order = np.argsort(times, kind="stable")
        width = len(times) if whole else min(len(times), _TIME_BLOCKS[-1])
        values = max(self.n_draws, 16) * (2 * self.n_causes + 1) * max(width, _padded_width(width))
        room = max(_BLOCK_VALUES // values, 1)
        small = _SMALL_BLOCK_ROWS // (8 if (self.width or width) > 16 else 1)  # padding rows cost time too
        height = min(
            1 << (room.bit_length() - 1),
            small if self.compiled and self.n_rows <= _FEW_ROWS else self.most_rows,
        )

        def evaluate(function: CurveFunction | None, rows: np.ndarray, some: np.ndarray) -> Curves | None:
            if function is None:
                return None
            if self.compiled:
                return in_fixed_shapes(
                    function, rows, some, height, self.width or _padded_width(width), fetch
                )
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

    def band(self, times: np.ndarray, kind: str, intervals: Intervals) -> Band:
        """One kind of curve for every row, with its band. An accelerator reduces the draws of many rows."""
        shape = (self.n_rows, 1 if kind == "survival" else self.n_causes, len(times))
        band = Band(np.empty(shape), np.empty(shape), np.empty(shape))
        for rows, columns, draws, point in self.blocks(times, fetch=on_cpu() or self.n_rows <= _FEW_ROWS):
            for whole, part in zip(band, intervals.of_curves(draws, point, kind), strict=True):
                whole[rows, :, columns] = part
        return band

    def pooled(self, times: np.ndarray) -> tuple[Curves | None, Curves | None]:
        """The draws and point curves of the rows taken as one population, as a single row.

        Survival and incidences are means over rows. The hazard is that of the mixture: each row's counts in
        proportion to its survival.
        """
        totals = [
            np.zeros((size, 1, 1 + 2 * self.n_causes, len(times))) if size else None for size in self.sizes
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
    function: Callable[[Rows, np.ndarray], Curves],
    rows: Rows,
    times: np.ndarray,
    height: int,
    width: int | None = None,
    fetch: bool = True,
) -> Curves:
    """Call a jitted model with `height` rows and one of a few numbers of times, to spare compiling."""
    width, parts = width or _padded_width(len(times)), []
    padded = rows[padded_range(0, height, len(rows))]
    for left in range(0, len(times), width):
        some = times[left : left + width]
        curves = function(padded, np.pad(some, (0, width - len(some)), mode="edge"))
        parts.append(
            [(np.asarray(part) if fetch else part)[:, : len(rows), ..., : len(some)] for part in curves]
        )
    return Curves(*(np.concatenate(x, axis=-1) if len(x) > 1 else x[0] for x in zip(*parts, strict=True)))


def _padded_width(n_times: int) -> int:
    return next((size for size in _TIME_BLOCKS if size >= n_times), _TIME_BLOCKS[-1])


def _unpack(total: np.ndarray, n_causes: int) -> Curves:
    survival, cif, incidence = np.split(total, [1, 1 + n_causes], axis=2)
    return Curves(survival[:, :, 0], cif, incidence / np.maximum(survival, np.finfo(np.float64).tiny))
