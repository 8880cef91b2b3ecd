"""Subjects whose covariates change over time, or who are known to be event-free at a landmark."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from riskrace.curves import Curves, check_times
from riskrace.data.columns import find_column, refuse_rows, tidy_names
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.periods import pieces
from riskrace.data.outcomes.validation import durations, number_subjects
from riskrace.errors import InputError, suggest
from riskrace.prediction.blocks import in_fixed_shapes

#: Rows that each have times of their own are evaluated this many at once, every one at the times of all.
_FEW_ROWS, _MANY_ROWS = 4, 64

#: Maps a design, and each row's entry, start and sorted times, to its curves if event-free at the start.
PeriodFunction = Callable[[Design, np.ndarray, np.ndarray, np.ndarray], Curves]


@dataclass(frozen=True)
class Periods:
    """Whose each row of covariates is, and from when it holds. Subjects are numbered as they first appear.

    A row that is not `lasting` ends as it begins, and gives way to another with the same entry.
    """

    entry: Float[np.ndarray, " rows"]
    subject: Int[np.ndarray, " rows"]
    ids: np.ndarray | None = None
    lasting: np.ndarray | bool = True

    @classmethod
    def read(cls, table: Any, n_rows: int) -> "Periods":
        """Check the ``periods`` argument of a prediction. Without one, each row is a subject from time 0."""
        if table is None:
            return cls(np.zeros(n_rows), np.arange(n_rows))
        frame = _period_frame(table, n_rows)
        entry, subject = np.nan_to_num(durations(frame, "entry")), number_subjects(frame)
        if "id" not in frame:
            return cls(entry, subject)
        lasting = durations(frame, "time") != entry
        remedy = "Give the start of each row's period as its entry (data.entry), or give each row its own id."
        twins = (
            lasting
            & pd.DataFrame({"id": subject, "entry": entry, "lasting": lasting}).duplicated().to_numpy()
        )
        refuse_rows(frame, "id", twins, "has two periods of one subject that start together", remedy)
        return cls(entry, subject, np.asarray(frame["id"])[np.unique(subject, return_index=True)[1]], lasting)


@dataclass(frozen=True)
class Paths:
    """Periods of constant covariates, subject after subject, from each subject's landmark on.

    A period's covariates took hold at `entry`. It counts over (`start`, `end`], which leaves out the time
    before the landmark. Subject i has the periods from ``first[i]`` up to ``first[i + 1]``.
    """

    design: Design
    entry: Float[np.ndarray, " periods"]
    start: Float[np.ndarray, " periods"]
    end: Float[np.ndarray, " periods"]
    first: Int[np.ndarray, " subjects+1"]
    ids: np.ndarray | None = None
    #: Whether times count from each subject's landmark.
    ahead: bool = False

    @classmethod
    def of(cls, design: Design, periods: Periods | None = None, landmark: Any = None) -> "Paths":
        """Join rows into paths. A row holds until its subject's next different row, and the last for ever.

        A subject whose first row begins after the landmark enters at the landmark, with that row.
        """
        periods = periods or Periods.read(None, len(design))
        entry, subject = periods.entry, periods.subject
        if (np.diff(subject) <= 0).any():
            order = np.lexsort((np.broadcast_to(periods.lasting, entry.shape), entry, subject))
            order = order[np.append((np.diff(subject[order]) > 0) | (np.diff(entry[order]) > 0), True)]
            design, entry, subject = design[order], entry[order], subject[order]
            changed = np.append(True, (np.diff(subject) > 0) | np.diff(design.keys, axis=0).any(axis=1))
            design, entry, subject = design[changed], entry[changed], subject[changed]
        opens = np.diff(subject, prepend=-1) > 0
        end = np.where(np.roll(opens, -1), np.inf, np.roll(entry, -1))
        landmarks = _landmarks(landmark, entry[opens])[np.cumsum(opens) - 1]
        entry = np.where(opens, np.minimum(entry, landmarks), entry)
        arrays: list[Any] = [design, entry, np.maximum(entry, landmarks), end]
        if not (later := end > landmarks).all():
            arrays, subject = [array[later] for array in arrays], subject[later]
        first = np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(subject))
        return cls(arrays[0], arrays[1], arrays[2], arrays[3], first, periods.ids)

    @classmethod
    def entering(cls, design: Design, entry: Any) -> "Paths":
        """Each row as a subject who enters at a time, or at its own."""
        return cls.of(design, Periods(np.broadcast_to(entry, len(design)), np.arange(len(design))), "entry")

    def take(self, subjects: np.ndarray) -> "Paths":
        """The paths of some subjects."""
        sizes = np.diff(self.first)[subjects]
        first = np.append(0, sizes.cumsum())
        own = np.arange(first[-1]) + np.repeat(self.first[subjects] - first[:-1], sizes)
        return Paths(
            self.design[own], self.entry[own], self.start[own], self.end[own], first, ahead=self.ahead
        )

    def any_of(self, periods: np.ndarray) -> Bool[np.ndarray, " subjects"]:
        """Whether each subject has one of some periods."""
        return (
            np.logical_or.reduceat(periods, self.first[:-1]) if periods.any() else np.zeros(len(self), bool)
        )

    def split_at(self, cuts: np.ndarray) -> "Paths":
        """The same paths, with a new period at each of some times."""
        rows, start, end = pieces(self.start, self.end, cuts)
        return Paths(
            self.design[rows],
            self.entry[rows],
            start,
            end,
            np.searchsorted(rows, self.first),
            ahead=self.ahead,
        )

    def __len__(self) -> int:
        return len(self.first) - 1

    @property
    def landmarks(self) -> Float[np.ndarray, " subjects"]:
        """The time until which each subject is known to be event-free."""
        return self.start[self.first[:-1]]

    @property
    def plain(self) -> bool:
        """Whether every subject has one period, from time 0."""
        return len(self) == len(self.start) and not self.start.any()

    def curves(self, function: PeriodFunction, subjects: np.ndarray, times: np.ndarray) -> Curves:
        """Chain the periods of some subjects: each passes its survivors to the next. `times` are sorted."""
        times = times + self.landmarks[subjects, None] * self.ahead
        for rank in count():
            live = np.flatnonzero(self.first[subjects] + rank < self.first[subjects + 1])
            if rank:
                live = live[self.start[self.first[subjects[live]] + rank] < times[live, -1]]
            if not len(live):
                break
            periods = self.first[subjects[live]] + rank
            start, end = self.start[periods, None], self.end[periods, None]
            own = times[live]
            part = function(self.design[periods], self.entry[periods], start[:, 0], own.clip(start, end))
            inside = (own > start if rank else own >= start) & (own <= end)
            hazard = np.where(inside[:, None], part.hazard, 0)
            if not rank:
                whole = Curves(np.array(part.survival), np.array(part.cif), hazard)
                continue
            whole.cif[:, live] += whole.survival[:, live, None, -1:] * part.cif
            whole.survival[:, live] *= part.survival
            whole.hazard[:, live] += hazard
        return whole


def check_landmark(landmark: Any, key: str = "landmark") -> Any:
    """Return a landmark as None, ``"entry"`` or an array of times, or refuse it."""
    if landmark is None or (isinstance(landmark, str) and landmark == "entry"):
        return landmark
    if isinstance(landmark, str | bool):
        raise InputError(f"{key} must be a time or 'entry', not {landmark!r}.{suggest(landmark, ['entry'])}")
    return check_times(landmark, key)


def conditioned(
    function: Callable[[Design, np.ndarray], Curves], design: Design, start: np.ndarray, times: np.ndarray
) -> Curves:
    """The curves after each row's `start`, at its own `times`, from a `function` of times that rows share."""
    wanted = np.column_stack([start, times])
    shared = len(design) >= _MANY_ROWS and len(np.unique(wanted[:_MANY_ROWS])) <= 2 * wanted.shape[1]
    height, parts = _MANY_ROWS if shared else _FEW_ROWS, []
    for top in range(0, len(design), height):
        own = wanted[top : top + height]
        distinct = np.unique(own)
        survival, cif, hazard = in_fixed_shapes(function, design[top : top + height], distinct, height)
        places = np.searchsorted(distinct, own)[None, :, None]
        parts.append(
            _after_first(*(np.take_along_axis(x, places, -1) for x in (survival[:, :, None], cif, hazard)))
        )
    return Curves(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))


def _after_first(survival: np.ndarray, cif: np.ndarray, hazard: np.ndarray) -> Curves:
    """Condition on being event-free at the first time.

    Where few are left by then, the gains in incidence drown in rounding, and the hazards divide the risk.
    """
    floats = np.finfo(np.result_type(cif, np.float32))
    left = np.minimum(
        np.maximum(survival[..., 1:], floats.tiny) / np.maximum(survival[..., :1], floats.tiny), 1
    )
    rates = np.nan_to_num(hazard[..., :1].astype(np.float64), posinf=1e100) + 1e-100
    gains = np.maximum(cif[..., 1:] - cif[..., :1], 0) * (survival[..., :1] > floats.eps**0.6)
    gains = gains + 1e-200 * (rates / rates.sum(axis=2, keepdims=True))
    return Curves(left[:, :, 0], (1 - left) * (gains / gains.sum(axis=2, keepdims=True)), hazard[..., 1:])


def _landmarks(landmark: Any, entries: np.ndarray) -> np.ndarray:
    checked = check_landmark(landmark)
    if isinstance(checked, str):
        return entries
    if checked is not None and len(checked) not in (1, len(entries)):
        raise InputError(
            f"landmark has {len(checked):,} times for {len(entries):,} subjects. Give one, or one for each."
        )
    return np.broadcast_to(0.0 if checked is None else checked, entries.shape)


def _period_frame(table: Any, n_rows: int) -> pd.DataFrame:
    """The columns entry, id and time of a table, as far as it has them."""
    needed = "periods must be a DataFrame or dict with a column entry, id or both"
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = pd.DataFrame(table)
    elif isinstance(table, Mapping):
        try:
            cells = {name: np.asarray(x) if np.ndim(x) else x for name, x in table.items() if x is not None}
            table = pd.DataFrame(cells, index=range(n_rows))
        except (ValueError, TypeError) as error:
            raise InputError(f"{needed}, each with one value for every row of X ({error}).") from error
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{needed}, not {type(table).__name__}.")
    table = tidy_names(table)
    names = {role: name for role in ("entry", "id", "time") if (name := find_column(table, role))}
    if not names and not find_column(table, "duration"):
        raise InputError(f"{needed}. Its columns are {', '.join(table.columns) or 'none'}.")
    if len(table) != n_rows:
        raise InputError(f"X has {n_rows:,} rows and periods has {len(table):,}. They must match.")
    frame = table[list(names.values())].set_axis(list(names), axis=1)
    frame.attrs = {"names": names} | dict(table.attrs)
    return frame
