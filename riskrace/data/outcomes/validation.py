"""The one validator of outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from riskrace.data import limits
from riskrace.data.cells import as_text, holds_dates, holds_numbers
from riskrace.data.columns import (
    counted,
    find_column,
    listing,
    place,
    refuse_rows,
    require_columns,
    tidy_names,
)
from riskrace.data.dates import holds_packed_dates, is_dated
from riskrace.data.names import starts_of
from riskrace.data.outcomes.events import CENSORED, UNKNOWN_CAUSE, code_events
from riskrace.data.outcomes.periods import pieces
from riskrace.data.outcomes.roles import Roles, find_roles, usual_column
from riskrace.data.outcomes.weights import WEIGHTINGS, read_amounts, read_weightings, repeated_quantiles
from riskrace.data.units import to_quantities
from riskrace.errors import InputError
from riskrace.notices import notify

#: Times that differ by less than this share are one, and rows of a subject may overlap by the larger share.
_TIED, _ROUNDING = 1e-11, 1e-9
#: Those at risk are few if they are fewer than this, and fewer than one in this many of those to come.
_FEW_AT_RISK = 10
#: Times and covariates must be smaller than this, so that their squares are finite.
LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Validated outcomes, one for each input row, in the user's unit of time.

    `entry`, `time`, `upper`, `cause` and `subject` follow `riskrace.cohort.Cohort`. `used` is False for a row
    that carries no information. Cause j has the label ``causes[j - 1]``. `censored` is the label that means
    censored, a list if there are several. `kinds` lists the `OUTCOME_KINDS` among the used rows.
    `count`, `weight` and `cluster` (as codes) are None unless the table has them. `given` is the time
    as it was written, NaN for an empty cell, if `time` differs from that.
    """

    entry: np.ndarray
    time: np.ndarray
    upper: np.ndarray
    cause: np.ndarray
    subject: np.ndarray
    used: np.ndarray
    causes: tuple[Any, ...]
    censored: Any
    kinds: frozenset[str] = frozenset()
    count: np.ndarray | None = None
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None
    given: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.time)

    def event_times(self) -> np.ndarray:
        """The times of exact events, and the midpoints of intervals."""
        known = self.used & np.isfinite(self.upper)
        return (self.time[known] + self.upper[known]) / 2

    def recorded(self) -> np.ndarray:
        """`time`, but with the events at entry where they were written."""
        return self.time if self.given is None else np.where(self.given == self.entry, self.entry, self.time)

    @property
    def timed(self) -> np.ndarray:
        """Which rows had a time."""
        return np.ones(len(self), bool) if self.given is None else ~np.isnan(self.given)

    def event_quantiles(self, shares: Any) -> np.ndarray:
        """The quantiles of `event_times`, each taken as often as its row's count says."""
        times = self.event_times()
        if self.count is None:
            return np.quantile(times, shares)
        order = np.argsort(times)
        return repeated_quantiles(
            times[order], self.count[self.used & np.isfinite(self.upper)][order], shares
        )

    @property
    def weightings(self) -> frozenset[str]:
        """Which of count, weight and cluster the rows have."""
        return frozenset(name for name in WEIGHTINGS if getattr(self, name) is not None)

    def repeated(self) -> "tuple[Outcomes, np.ndarray]":
        """The outcomes with each row written out `count` times, and the row that each came from."""
        if self.count is None:
            return self, np.arange(len(self))
        limits.TABLE_CELLS.check(8 * int(self.count.sum(dtype=float)), "With its rows repeated, the table")
        rows = np.repeat(np.arange(len(self)), self.count)
        copy = np.arange(len(rows)) - (np.cumsum(self.count) - self.count)[rows]
        long = replace(self, count=None).take(rows)
        return with_kinds(replace(long, subject=pd.factorize(long.subject + copy * len(self))[0])), rows

    def weighted(self, sample_weight: Any) -> "Outcomes":
        """The outcomes with sampling weights."""
        if self.weight is not None or np.shape(sample_weight) != (len(self),):
            raise InputError(
                "sample_weight needs one number for each row of y, and a y with no column weight."
            )
        weight = read_amounts(pd.DataFrame({"weight": np.asarray(sample_weight)}), "weight")
        return with_kinds(replace(self, weight=weight, used=self.used & (weight > 0)))

    def split_at(self, cuts: np.ndarray) -> "tuple[Outcomes, np.ndarray]":
        """Exact outcomes with each row cut at the times inside it, and the row that each came from."""
        rows, entry, time = pieces(self.entry, self.time, cuts)
        own, last = self.take(rows), time == self.time[rows]
        ends = {"upper": np.where(last, own.upper, np.inf), "cause": own.cause * last}
        return with_kinds(replace(own, entry=entry, time=time, given=None, **ends)), rows

    def well_observed(self) -> "Outcomes":
        """Without the start of follow-up, if an event then came among so few that it would decide a curve."""
        if "delayed_entry" not in self.kinds:
            return self
        exits = np.where(np.isfinite(self.upper), (self.time + self.upper) / 2, self.time)
        count = self.used * (1 if self.count is None else self.count)
        times = np.unique(exits[self.used & np.isfinite(self.upper)])
        before = [
            np.bincount(np.searchsorted(times, end, "right"), count, len(times) + 1)
            for end in (self.entry, exits)
        ]
        at_risk = np.cumsum(before[0] - before[1])[:-1]
        if not len(times) or not (
            thin := np.argmax(at_risk >= min(_FEW_AT_RISK, at_risk.max() / _FEW_AT_RISK))
        ):
            return self
        start = times[thin - 1]
        notify(
            "late_start",
            f"No more than {counted(at_risk[:thin].max(), 'subject')} were at risk at the events up to time "
            f"{start:.6g}, so the curves start then, as those of subjects who are still event-free.",
        )
        used = self.used & (self.time > start)
        return with_kinds(replace(self, used=used, entry=np.where(used, self.entry.clip(start), self.entry)))

    def take(self, rows: Any) -> "Outcomes":
        """The outcomes of some rows, given as a mask, positions or a slice. The causes keep their places."""
        arrays = {name: cells[rows] for name, cells in vars(self).items() if isinstance(cells, np.ndarray)}
        arrays |= {name: pd.factorize(arrays[name])[0] for name in ("subject", "cluster") if name in arrays}
        return with_kinds(replace(self, **arrays))  # type: ignore[arg-type]


def validate_outcomes(
    y: Any, *, censored: Any = 0, causes: Any = None, shortest: float | None = None
) -> Outcomes:
    """Check a table of outcomes and bring it into the form that every model reads.

    Parameters
    ----------
    y : DataFrame, dict or structured array
        Columns ``time`` (or ``duration``) and ``event``; optionally ``entry``, ``upper``, ``id``,
        ``count``, ``weight`` and ``cluster``.
    censored : label, list of labels or None
        What ``event`` holds where no event was seen. ``"NA"`` stands for an empty cell, and None says that
        every row ends in an event.
    causes : sequence of labels, optional
        Fixes the causes and their order. Some, or all, may then be absent from `y`.
    shortest : float, optional
        If `y` is a part of a table, the `shortest_stay` of the whole.
    """
    frame = outcome_columns(y, censored)[0]
    time, entry, upper = _tied([durations(frame, role) for role in ("time", "entry", "upper")])
    cause, labels, censored = code_events(frame, censored, causes)
    if "entry" in frame and (empty := np.isnan(entry).sum()):
        notify("missing_entry", f"An empty entry time was read as 0 in {counted(empty, 'row')}.", empty)
    entry = np.nan_to_num(entry)
    given = time
    time, upper, cause = _bounds(frame, entry, time, upper, cause)
    used = (cause != CENSORED) | (time > entry)
    if not used.any() and shortest is None:
        raise InputError(f"{place(frame, 'time')} has no row with any follow-up. Check data.time.")

    subject = number_subjects(frame)
    _check_histories(frame, subject, entry, time, cause, used)
    time, upper = _move_instant_events(frame, entry, time, upper, shortest)
    if left_out := (~used).sum():
        notify(
            "no_information",
            f"Left out of the fit, though still predicted: {counted(left_out, 'row')} with no follow-up, "
            "or with neither a time nor a cause.",
            left_out,
        )
    weightings = read_weightings(frame, subject)
    for role in sorted(weightings.keys() - {"cluster"}):
        if nobody := (used & (weightings[role] == 0)).sum():
            message = f"Left out of the fit, though still predicted: {counted(nobody, 'row')} with {role} 0."
            notify("no_information", message, nobody)
            used = used & (weightings[role] > 0)
            if causes is None and not (used & (cause != CENSORED)).any():
                raise InputError(f"{place(frame, role)} is 0 for every event, so there is nothing to fit.")
    if unknown := (cause == UNKNOWN_CAUSE).sum():
        meaning = "an event of unknown cause" if len(labels) > 1 else "an event of the only cause"
        message = f"An empty event was read as {meaning} in {counted(unknown, 'row')}."
        notify("unknown_cause", f"{message} If it means censored, set data.censored=NA.", unknown)
        if len(labels) == 1:
            cause = np.abs(cause)
    if untimed := ((cause != CENSORED) & np.isinf(upper)).sum():
        message = f"An empty time was read as an event at an unknown time in {counted(untimed, 'row')}."
        notify("unknown_time", message, untimed)
    optional = weightings | ({} if np.array_equal(given, time) else {"given": given})
    return with_kinds(
        Outcomes(entry, time, upper, cause, subject, used, labels, censored, frozenset(), **optional)
    )


def shortest_stay(entry: np.ndarray, *exits: np.ndarray) -> float:
    """The shortest positive time from entry to an exit or upper bound, or infinity if there is none."""
    with np.errstate(invalid="ignore"):
        gaps = np.stack(exits) - entry
    return float(gaps[gaps > _ROUNDING * np.abs(entry)].min(initial=np.inf))


def outcome_columns(y: Any, censored: Any = 0) -> tuple[pd.DataFrame, pd.DataFrame, Roles]:
    """The outcome columns of `y`, named for their roles; all its columns, made plain; and those roles."""
    needed = "y must be a DataFrame, dict or structured array with the columns time and event"
    pair = isinstance(y, np.ndarray) and len(y.dtype.names or ()) == 2
    if isinstance(y, np.ndarray) and y.dtype.names:
        y = {name: y[name] for name in y.dtype.names}
    if isinstance(y, Mapping):
        try:
            y = pd.DataFrame({name: _by_position(cells) for name, cells in y.items() if cells is not None})
        except (ValueError, TypeError) as error:
            raise InputError(f"{needed}, each with one value for every row ({error}).") from error
    elif not isinstance(y, pd.DataFrame) and hasattr(y, "to_pandas"):
        y = y.to_pandas()
    if not isinstance(y, pd.DataFrame):
        raise InputError(f"{needed}, not {type(y).__name__}.")
    y = tidy_names(y)
    names = {"time": usual_column(y, "time"), "event": usual_column(y, "event") or find_column(y, "status")}
    if pair and (y.iloc[:, 0].dtype.kind == "b" or not all(names.values())):
        names = _survival_pair(y, names)
    require_columns(y, [name or role for role, name in names.items()], f"{needed}.")
    if not len(y):
        raise InputError(f"{y.attrs.get('source', 'y')} has no rows.")
    names |= {role: name for role in ("entry", "upper", "id") if (name := find_column(y, role))}
    optional = {role: name for role in (*WEIGHTINGS, "origin") if (name := find_column(y, role))}
    known = {
        *names.values(),
        *optional.values(),
        *(find_column(y, one) for one in starts_of(str(names["time"]))),
    }
    if known >= set(y.columns):
        names |= optional
    elif "origin" in optional and is_dated(y[optional["origin"]]):
        names["origin"] = optional["origin"]
    if unused := [
        name for role, name in optional.items() if role not in names
    ]:  # "weight" may be a patient's
        notify(
            "column_not_used",
            f"y has columns that are no outcomes, so {listing(unused)} was not used to weight, cluster or "
            "date the rows. To use it so, pass a y with the outcome columns alone.",
        )
    roles = find_roles(y, {**names, "censored": censored, "accept": ["codes_as_numbers"]})
    return roles.outcome_table(plain := roles.plain(y)), plain, roles


def _survival_pair(y: pd.DataFrame, names: dict[str, str | None]) -> dict[str, str | None]:
    """The status and the time among two fields of any names, as scikit-survival allows."""
    event, time = sorted(y.columns, key=lambda name: (y[name].dtype.kind != "b", y[name].dtype.kind == "f"))
    if y[event].dtype.kind != "b" and (names["time"] == event or names["event"] == time):
        event, time = time, event
    elif y[event].dtype.kind == y[time].dtype.kind and not any(names.values()):
        event, time = sorted(y.columns, key=lambda name: y[name].nunique())
    return {"time": time, "event": event}


def _by_position(cells: Any) -> Any:
    if isinstance(cells, pd.Series):
        return cells.reset_index(drop=True)
    return np.asarray(cells) if hasattr(cells, "__array_namespace__") else cells


def durations(frame: pd.DataFrame, role: str) -> np.ndarray:
    """A column of times as numbers, NaN where it is empty or absent."""
    if role not in frame:
        return np.full(len(frame), np.nan)
    if frame[role].dtype.kind == "b":
        raise InputError(
            f"{place(frame, role)} holds true and false. Set data.{role} to a column of durations."
        )
    if holds_dates(frame[role]) or (not frame.attrs.get("first_row") and holds_packed_dates(frame[role])):
        remedy = (
            "A duration is needed: set data.origin to the column of dates on which follow-up starts "
            "(in Python, give y a column origin)."
        )
        refuse_rows(frame, role, frame[role].notna().to_numpy(), "holds dates", remedy)
    if frame[role].dtype.kind == "m":
        notify("time_in_days", "The durations were converted to days, so all times are in days.")
    values, stray, _ = to_quantities(frame[role])
    refuse_rows(frame, role, stray, "is not a number", "Write a plain number, or leave it empty if unknown.")
    refuse_rows(
        frame, role, values < 0, "is negative", "Times count from the start of follow-up. Correct them."
    )
    endless = (values > LARGEST) & ~(np.isinf(values) & (role == "upper"))
    refuse_rows(frame, role, endless, "is infinite", "Give the last time at which the subject was seen.")
    return values


def _tied(columns: list[np.ndarray]) -> list[np.ndarray]:
    """Times in which those that are equal but for rounding, as differences of ages are, are equal."""
    known = np.concatenate([values[(values > 0) & np.isfinite(values)] for values in columns])
    known.sort()
    probe = known[:: len(known) // 1000 + 1]
    digits = int(6 - np.ceil(np.log10(known[-1]))) if len(known) else 0
    if not len(known) or abs(digits) > 22:
        return columns
    if np.mean(np.abs(probe.round(digits) - probe) <= _TIED * probe) > 0.9:  # short decimals, once mended
        with np.errstate(invalid="ignore"):
            return [np.where(np.abs(x.round(digits) - x) <= _TIED * x, x.round(digits), x) for x in columns]
    gaps = np.diff(known)
    if not len(near := np.flatnonzero((gaps > 0) & (gaps <= _TIED * known[1:]))):
        return columns
    opens = np.append(True, known[near[1:]] != known[near[:-1] + 1])
    lowest = pd.Series(known[near][opens][np.cumsum(opens) - 1], known[near + 1])
    places = [lowest.index.get_indexer(values) for values in columns]
    return [np.where(at < 0, x, lowest.to_numpy()[at]) for x, at in zip(columns, places, strict=True)]


def _bounds(
    frame: pd.DataFrame, entry: np.ndarray, time: np.ndarray, upper: np.ndarray, cause: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn the user's convention, with its empty cells, into that of a `Cohort`."""
    untimed, bounded = np.isnan(time), np.isfinite(upper)
    refuse_rows(frame, "upper", upper < time, "is below the lower bound", "Correct or swap the two bounds.")
    refuse_rows(frame, "upper", upper < entry, "is before the entry time", "Correct or remove those rows.")
    remedy = "Leave it empty if no event was seen. If there was one in the interval, give its cause."
    refuse_rows(
        frame, "upper", bounded & (cause == CENSORED) & (upper != time), "bounds a censored row", remedy
    )
    remedy = "Leave it empty if the event was seen at that time, or mark the row as censored."
    refuse_rows(
        frame, "upper", np.isinf(upper) & (cause > 0) & (time > entry), "is infinite for an event", remedy
    )

    time = np.where(untimed | (bounded & (time == 0)), entry, time)
    remedy = "Entry and exit must count from the same origin. Correct or remove those rows."
    refuse_rows(frame, "entry", entry > time, "is after the exit time", remedy)
    open_ended = np.isinf(upper) | (untimed & ~bounded)
    cause = np.where(open_ended & (cause == UNKNOWN_CAUSE), CENSORED, cause).astype(np.int32)
    return time, np.where(open_ended | (cause == CENSORED), np.inf, np.where(bounded, upper, time)), cause


def number_subjects(frame: pd.DataFrame) -> np.ndarray:
    """Number the subjects in order of appearance."""
    if "id" not in frame:
        return np.arange(len(frame))
    if holds_numbers(frame["id"]):
        subject = pd.factorize(frame["id"])[0]
    else:
        subject = np.asarray(pc.dictionary_encode(as_text(frame["id"])).indices.fill_null(-1), np.int64)
    refuse_rows(frame, "id", subject < 0, "is empty", "Every row needs its subject's id.")
    return subject


def _check_histories(
    frame: pd.DataFrame,
    subject: np.ndarray,
    entry: np.ndarray,
    time: np.ndarray,
    cause: np.ndarray,
    used: np.ndarray,
) -> None:
    """Refuse rows of a subject that overlap, or that follow its event."""
    if subject.max() + 1 == len(subject):
        return
    rows = np.flatnonzero(used)
    rows = rows[np.lexsort((time[rows], entry[rows], subject[rows]))]
    earlier, later = rows[:-1], rows[1:]

    def among_rows(fault: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(frame), bool)
        mask[later[fault & (subject[earlier] == subject[later])]] = True
        return mask

    remedy = "Each row of a subject covers its own period (entry, time]. " + (
        "Correct the periods."
        if "entry" in frame
        else "Name the start in data.entry, or leave data.id unset."
    )
    overlap = among_rows(entry[later] < time[earlier] * (1 - _ROUNDING))
    refuse_rows(frame, "id", overlap, "has periods that overlap an earlier one of the subject", remedy)
    remedy = "Follow-up ends at the first event. Remove the later rows, or mark the earlier as censored."
    refuse_rows(
        frame, "id", among_rows(cause[earlier] != CENSORED), "goes on after the subject's event", remedy
    )


def _move_instant_events(
    frame: pd.DataFrame, entry: np.ndarray, time: np.ndarray, upper: np.ndarray, shortest: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Move events at entry, which no hazard can explain, by half the shortest positive time at risk."""
    instant = upper == entry
    if not instant.any():
        return time, upper
    step = (shortest or shortest_stay(entry, time, upper)) / 2
    if step == np.inf:
        raise InputError(f"{place(frame, 'time')} has no row with any follow-up. Check data.time.")
    notify(
        "event_at_entry",
        f"{counted(instant.sum(), 'event')} at {'the time of entry' if entry[instant].any() else 'time 0'} "
        f"moved later by {step:.4g}, half the shortest time at risk.",
        instant.sum(),
    )
    moved = np.maximum(entry + step, np.nextafter(entry, np.inf))
    return np.where(instant, moved, time), np.where(instant, moved, upper)


def with_kinds(outcomes: Outcomes) -> Outcomes:
    """The outcomes with `kinds` worked out from their rows."""
    used, bounded = outcomes.used, np.isfinite(outcomes.upper)
    rows = {
        "delayed_entry": outcomes.entry > 0,
        "time_varying": np.bincount(outcomes.subject, used)[outcomes.subject] > 1,
        "interval": bounded & (outcomes.upper > outcomes.time),
        "unknown_cause": outcomes.cause == UNKNOWN_CAUSE,
        "unknown_time": ~bounded & (outcomes.cause != CENSORED),
    }
    return replace(outcomes, kinds=frozenset(kind for kind, mask in rows.items() if (mask & used).any()))
