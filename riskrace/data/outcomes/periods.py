"""Periods that a table implies and does not spell out, and the table as it stood at a landmark."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskrace.data.cells import holds_numbers, to_numbers
from riskrace.data.columns import listing
from riskrace.notices import notify


class Histories(NamedTuple):
    """The rows in `order` of subject and time, and which of those `open` a subject."""

    order: np.ndarray
    open: np.ndarray

    @classmethod
    def of(cls, ids: Any, time: np.ndarray) -> "Histories":
        subject = pd.factorize(ids)[0]
        order = np.lexsort((time, subject))
        return cls(order, np.diff(subject[order], prepend=-2) != 0)

    @property
    def first(self) -> np.ndarray:
        """For each row, the position of its subject's first."""
        return self._back(self.order[self.open][np.cumsum(self.open) - 1])

    def step(self, time: np.ndarray) -> float | None:
        """If rows end at times that subjects share, the length of a period, or inf if that varies."""
        ends, inner = time[self.order], ~np.roll(self.open, -1)
        gaps = np.diff(ends, prepend=0)
        if not ((ends > 0).all() and (gaps[~self.open] > 0).all() and inner.any()):
            return None
        if 2 * len(np.unique(ends[inner])) > inner.sum():
            return None
        lengths = np.unique(gaps[inner & ~self.open].round(9))
        return float(lengths[0]) if len(lengths) == 1 and ends[inner].min() <= lengths[0] else np.inf

    def starts(self, time: np.ndarray, step: float) -> np.ndarray:
        """A period starts where the one before ended, but is at most a `step` long."""
        ends = time[self.order]
        before = np.where(self.open, 0, np.roll(ends, 1))
        return self._back(np.where(ends - before > 1.5 * step, ends - step, before))

    def at_baseline(self, frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
        """The columns that are filled in a subject's first row only."""
        found = []
        for name in (name for name in names if frame[name].hasnans and not self.open.all()):
            filled = frame[name].notna().to_numpy()[self.order]
            found += [name] * bool(filled[self.open].any() and filled[~self.open].mean() < 0.05)
        if found:
            notify(
                "carried_forward", f"Filled in a subject's first row only, so carried on: {listing(found)}."
            )
        return found

    def carried(self, frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        """The frame, with the empty cells of some columns taken from the subject's first row."""
        frame, first = frame.copy(deep=False), self.first
        for name in (name for name in names if name in frame):
            frame[name] = frame[name].where(frame[name].notna(), frame[name].array[first])
        return frame

    def _back(self, values: np.ndarray) -> np.ndarray:
        unsorted = np.empty_like(values)
        unsorted[self.order] = values
        return unsorted


class Exposure(NamedTuple):
    """A `flag` that marks what happened during follow-up, at the time in `when`, and its value `before`."""

    flag: str
    when: str
    before: Any


def later_exposures(frame: pd.DataFrame, time: np.ndarray) -> Iterator[Exposure]:
    """The columns of two values of which one goes with another column's time lying within follow-up."""
    flags = [name for name in frame.columns[:200] if frame[name].nunique() == 2]
    for when in (name for name in frame.columns[:200] if flags and holds_numbers(frame[name])):
        values = to_numbers(frame[when])[0]
        during = (values > 0) & (values < time)
        if np.sum(values > time) > 0.01 * len(time) or len(np.unique(values[during])) < 5 or during.all():
            continue
        for flag in flags:
            codes, labels = pd.factorize(frame[flag])
            after = int(np.mean(codes[during] == 1) > 0.5)
            if np.mean(codes[during] == after) > 0.95 and np.mean(codes[~during] == after) < 0.1:
                yield Exposure(flag, when, labels[1 - after])


def pieces(start: np.ndarray, end: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Periods cut at some sorted times: the period of each piece, its start and its end."""
    first, edges = np.searchsorted(cuts, start, "right"), np.r_[-np.inf, cuts, np.inf]
    sizes = np.maximum(np.searchsorted(cuts, end) - first, 0) + 1
    rows = np.repeat(np.arange(len(start)), sizes)
    cell = np.arange(len(rows)) + (first - (sizes.cumsum() - sizes))[rows]
    return rows, np.maximum(start[rows], edges[cell]), np.minimum(end[rows], edges[cell + 1])
