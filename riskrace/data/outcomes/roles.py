"""Each column's role, worked out in this one place for files, streamed tables and the ``y`` of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import fold, holds_dates, label_key, recode, spellings, to_numbers
from riskrace.data.columns import counted, find_column, listing, place, quote, refuse_rows, require_columns
from riskrace.data.dates import day_comes_first, is_dated, to_days
from riskrace.data.names import CENSORING_FLAG, EITHER_WAY, NEGATION, starts_of, words_of
from riskrace.errors import InputError
from riskrace.notices import notify

ROLES = ("time", "event", "entry", "upper", "id", "fold", "count", "weight", "cluster", "origin")
#: The names that are tried in turn if a table has no column called time, or event.
_USUAL = {"time": ("duration", "_t", "aval", "tstop", "stop"), "event": ("_d", "cnsr", "censored")}
_MEANINGS = {
    "time": "the time",
    "event": "the outcome",
    "entry": "the time of entry",
    "upper": "the upper bound of the event time",
    "id": "the subject",
}
_TIMES = ("time", "entry", "upper")
_YES_NO = {1: 1, "yes": 1, "y": 1, "t": 1, "x": 1, "ja": 1, "oui": 1, "si": 1, "sí": 1} | dict.fromkeys(
    (0, "no", "n", "f", "nein", "non"), 0
)


@dataclass(frozen=True)
class Roles:
    """What the columns of a table are for, and how they become plain times and events.

    Attributes
    ----------
    sources
        The columns of each role. The time is the first that is filled; a listed event has one for each cause.
    covariates, categorical
        The columns that the settings list. `covariates` is None if they list none.
    event_form
        ``labels``, ``indicators``, or ``flag`` for a column that marks the censored.
    dated, day_first
        The columns that hold dates or years to be counted from the origin, and the order within those dates.
    missing
        By column, the codes that stand for an empty cell.
    included
        Stata's column that is 0 in the rows to be left out.
    """

    sources: dict[str, list[str]]
    covariates: list[str] | None = None
    categorical: list[str] = field(default_factory=list)
    event_form: str = "labels"
    dated: tuple[str, ...] = ()
    day_first: bool = True
    missing: dict[str, list[Any]] = field(default_factory=dict)
    included: str | None = None

    @property
    def columns(self) -> dict[str, str]:
        """The column of each role in a `plain` table."""
        names = {role: " or ".join(names) for role, names in self.sources.items() if role != "origin"}
        return names | ({"event": f"[{names['event']}]"} if self.event_form == "indicators" else {})

    @property
    def needed(self) -> list[str]:
        """The columns from which `plain` makes those of the roles."""
        names = [name for names in self.sources.values() for name in names]
        return list(dict.fromkeys(names + ([self.included] if self.included else [])))

    @property
    def in_days(self) -> bool:
        """Whether the times are the days between dates."""
        return "origin" in self.sources and self.sources["origin"][0] in self.dated

    def plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table, or a chunk of it, with one column for each role: durations, and the labels of events."""
        attrs = frame.attrs
        frame = frame.copy(deep=False)
        for name in (name for name in self.missing if name in frame):
            frame[name] = _emptied(frame, name, self.missing[name])
        made = {role: self._times(frame, role) for role in _TIMES if role in self.sources}
        if "event" in self.sources:
            read = {"labels": _labels, "flag": _flagged, "indicators": _indicated}[self.event_form]
            made["event"] = read(frame, self.sources["event"])
        if self.included:
            kept = to_numbers(frame[self.included])[0] != 0
            made = made if kept.all() else {role: cells.where(kept) for role, cells in made.items()}
        columns = self.columns
        spent = set(self.needed) - {*columns.values(), *(self.covariates or ())}
        frame = frame.drop(columns=list(spent))
        for role, cells in made.items():
            frame[columns[role]] = cells.array
        for name in (name for name in self.categorical if name in frame):
            frame[name] = frame[name].astype("category")
        frame.attrs = attrs
        return frame

    def outcome_table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The outcome columns of a `plain` table, named for their roles."""
        names = {role: name for role, name in self.columns.items() if role != "fold"}
        y = frame[list(names.values())].set_axis(list(names), axis=1)
        y.attrs = frame.attrs | {"names": names | frame.attrs.get("names", {})}
        return y

    def _times(self, frame: pd.DataFrame, role: str) -> pd.Series:
        first, *others = (self._since_origin(frame, name) for name in self.sources[role])
        for other in others:
            alike = first.dtype.kind == other.dtype.kind or {first.dtype.kind, other.dtype.kind} <= set("iuf")
            first = (first if alike else first.astype(object)).where(spellings(first)[0] >= 0, other.array)
        return first

    def _since_origin(self, frame: pd.DataFrame, name: str) -> pd.Series:
        if name not in self.dated:
            return frame[name]
        [origin] = self.sources["origin"]
        if self.in_days:
            start, end = (to_days(frame, one, self.day_first) for one in (origin, name))
        else:
            start, end = (_numbers(frame, one) for one in (origin, name))
        refuse_rows(frame, origin, np.isnan(start) & ~np.isnan(end), "is empty", "Follow-up starts there.")
        remedy = "Correct the dates, and write their years in full."
        refuse_rows(frame, name, end < start, f"is before its origin, {quote(origin)},", remedy)
        return pd.Series(end - start, frame.index)


def find_roles(frame: pd.DataFrame, data: Mapping[str, Any]) -> Roles:
    """The roles that `data` names, then those that the table's own names give away."""
    settings = {key: value for key, value in data.items() if value is not None}
    covariates = listed(frame, settings, "covariates")
    sources: dict[str, list[str]] = {}
    taken = dict.fromkeys(covariates or (), "covariates")
    for role in ROLES:
        if role in _USUAL and settings.get(role, role) == role:
            settings[role] = usual_column(frame, role) or role
            if fold(settings[role]) not in (role, "duration"):
                _notify_recognised(settings[role], role, "the right column")
        if settings.get(role, False) is False and role not in _USUAL:
            continue
        sources[role] = _named(frame, role, settings[role])
        for name in sources[role]:
            pair = {taken.setdefault(name, role), role}
            by_date = pair == {"time", "event"} and _is_list(settings["event"]) and is_dated(frame[name])
            clustered = "cluster" in pair and pair & {"covariates", "id", "fold"}
            if len(pair) > 1 and not (by_date or clustered or pair == {"origin", "covariates"}):
                raise InputError(
                    f"{place(frame, name)} is both data.{role} and in data.{taken[name]}. "
                    "A column can have only one role."
                )
    time = sources["time"][0]
    usual = {
        "entry": ["entry", *starts_of(time)],
        "upper": ["upper", *(["right"] if fold(time) == "left" else [])],
        "id": ["id"],
    }
    for role, names in usual.items():
        found = [name for name in (find_column(frame, one) for one in names) if name and name not in taken]
        found = [name for name in found if role not in settings and _can_serve(frame, name, role, sources)]
        if found:
            sources[role] = found[:1]
            _notify_recognised(found[0], role, "false")
    categorical = listed(frame, settings, "categorical") or []
    roles = Roles(
        sources,
        covariates,
        [name for name in categorical if taken.get(name, "covariates") == "covariates"],
        _event_form(frame, sources["event"], settings["event"], data.get("censored", 0)),
        missing=missing_codes(frame, settings.get("missing")),
        included=find_column(frame, "_st") if fold(time) == "_t" and "_st" not in taken else None,
    )
    return with_dates(frame, roles)


def usual_column(frame: pd.DataFrame, role: str) -> str | None:
    """The column that by its name holds the time, or the event."""
    return next(filter(None, (find_column(frame, name) for name in (role, *_USUAL[role]))), None)


def with_dates(frame: pd.DataFrame, roles: Roles) -> Roles:
    """The roles, with the columns that count from the origin: its fellow dates, or else all of the times."""
    if "origin" not in roles.sources:
        return roles
    [origin] = roles.sources["origin"]
    names = [name for role in _TIMES for name in roles.sources.get(role, ())]
    if not is_dated(frame[origin]):
        notify("time_from_origin", f"Times were counted from {quote(origin)}, in the unit of that column.")
        return replace(roles, dated=tuple(names))
    dated = (origin, *(name for name in names if is_dated(frame[name]) or frame[name].isna().all()))
    if len(dated) > 1:
        notify("time_from_origin", f"Times are the days from {quote(origin)} to {listing(dated[1:])}.")
        return replace(roles, dated=dated, day_first=day_comes_first(frame, dated))
    return roles


def listed(frame: pd.DataFrame, settings: Mapping[str, Any], key: str) -> list[str] | None:
    """The columns that a setting lists, each once, or None if it is not set."""
    if settings.get(key) is None:
        return None
    names = settings[key] if _is_list(settings[key]) else [settings[key]]
    return list(dict.fromkeys(require_columns(frame, names, f"Check data.{key}.")))


def missing_codes(frame: pd.DataFrame, setting: Any, *, strict: bool = True) -> dict[str, list[Any]]:
    """``data.missing`` by column. Unless `strict`, it may name columns that the table lacks."""
    if setting is None or setting is False:
        return {}
    if not isinstance(setting, Mapping):
        setting = dict.fromkeys(frame.columns, setting)
    setting = {name: codes for name, codes in setting.items() if strict or find_column(frame, name)}
    names = require_columns(frame, setting, "Check data.missing.")
    return {
        name: [label_key(code) for code in (codes if _is_list(codes) else [codes])]
        for name, codes in zip(names, setting.values(), strict=True)
    }


def is_default(censored: Any) -> bool:
    """Whether the censored label was left alone. A 0 that was asked for comes as ``[0]``."""
    return censored is not None and not _is_list(censored) and label_key(censored) == 0


def _is_list(value: Any) -> bool:
    return pd.api.types.is_list_like(value)


def _notify_recognised(name: str, role: str, value: str) -> None:
    setting = f"data.{role}={value}" if value == "false" else f"data.{role} to {value}"
    notify(
        "column_recognised",
        f"Column {quote(name)} was read as {_MEANINGS[role]}. If it is not, set {setting}.",
    )


def _named(frame: pd.DataFrame, role: str, setting: Any) -> list[str]:
    names = list(setting) if role in _USUAL and _is_list(setting) else [setting]
    if _is_list(setting) and (bracketed := find_column(frame, f"[{','.join(map(str, names))}]")):
        return [bracketed]
    remedy = f"Set data.{role} to the right one."
    if role == "time" and not all(find_column(frame, name) for name in names):
        dates = [name for name in frame.columns[:200] if is_dated(frame[name])]
        if len(dates) > 1:
            remedy += f" For the days between two of the dates {listing(dates)}, also set data.origin."
    if not names:
        raise InputError(f"data.{role} lists no column. {remedy}")
    return list(dict.fromkeys(require_columns(frame, names, remedy)))


def _can_serve(frame: pd.DataFrame, name: str, role: str, sources: Mapping[str, list[str]]) -> bool:
    """Whether most cells fit the role. A few that do not are mistakes, which the validator will name."""
    if role == "id":
        return "entry" in sources and not frame[name].is_unique
    if "origin" in sources:
        return False
    values, stray = to_numbers(frame[name])
    time, _ = to_numbers(frame[sources["time"][0]])
    fits = values <= time if role == "entry" else values >= time
    return fits.sum() > (stray | (np.isfinite(values) & np.isfinite(time) & ~fits)).sum()


def _event_form(frame: pd.DataFrame, names: list[str], setting: Any, censored: Any) -> str:
    """Whether the event is given by labels, by an indicator for each cause, or the other way round."""
    if _is_list(setting) and not fold(names[0]).startswith("["):
        if not (is_default(censored) or censored == [0]):
            raise InputError(
                "With a column for each cause, a row with none is censored. Leave data.censored out."
            )
        return "indicators"
    words = words_of(names[0])
    flag = CENSORING_FLAG.search(words)
    if not is_default(censored) or NEGATION.search(words) or not (flag or EITHER_WAY.search(words)):
        return "labels"
    keys = {label_key(text) for text in spellings(frame[names[0]].iloc[:100_000])[1][:1000].to_pylist()}
    coded = all(isinstance(key, int) and key >= 0 for key in keys)
    if flag and (keys <= _YES_NO.keys() or (coded and "cnsr" in words)):
        notify(
            "censoring_flag",
            f"Column {quote(names[0])} marks the censored, so 0 or no was read as the event, now labelled 1, "
            "and the rest as censored. If it is the other way round, set data.censored=0.",
        )
        return "flag"
    if coded or keys <= _YES_NO.keys():
        notify(
            "censoring_direction",
            f"Column {quote(names[0])} was read with 0 or no as censored, but such a name is also used the "
            "other way round. Say which label means that no event was seen: data.censored=0 or "
            "data.censored=1.",
            level="warning",
        )
    return "labels"


def _labels(frame: pd.DataFrame, names: list[str]) -> pd.Series:
    return frame[names[0]]


def _flagged(frame: pd.DataFrame, names: list[str]) -> pd.Series:
    """1 where a censoring flag is off, and 0 where it has any positive code."""
    codes, texts = spellings(frame[names[0]])
    flag = recode(
        codes,
        texts.to_pylist(),
        lambda key: 1 if isinstance(key, int) and key > 0 else _YES_NO.get(key, -1),
        -1,
    )
    remedy = "It needs 0 for an event and a positive code for a censored row. Or set data.censored."
    refuse_rows(frame, names[0], flag < 0, "does not say whether the row is censored", remedy)
    return pd.Series(1 - flag, frame.index)


def _indicated(frame: pd.DataFrame, names: list[str]) -> pd.Series:
    """The name of the column that is 1 or has a date, and 0 if there is none."""
    cause = np.zeros(len(frame), np.int32)
    for number, name in enumerate(names, 1):
        codes, texts = spellings(frame[name])
        if is_dated(frame[name]):
            marked = (codes >= 0).astype(np.int32)
        else:
            marked = recode(codes, texts.to_pylist(), lambda key: _YES_NO.get(key, -1), 0)
            refuse_rows(
                frame, name, marked < 0, "is neither 0 nor 1", "Each cause's column needs one of them."
            )
            if (empty := (codes < 0).sum()) and ((marked == 0) & (codes >= 0)).any():
                message = (
                    f"An empty cell of {quote(name)} was read as no such event in {counted(empty, 'row')}."
                )
                notify(
                    "empty_indicator", f"{message} Fill it, or give data.event one column.", empty, "warning"
                )
        twice = (marked > 0) & (cause > 0)
        if twice.any():
            fault = f"marks an event, and so does {quote(names[cause[twice][0] - 1])},"
            refuse_rows(frame, name, twice, fault, "Follow-up ends at the first event: mark only that one.")
        cause[marked > 0] = number
    return pd.Series(pd.Categorical.from_codes(cause, pd.Index(["0", *names])), frame.index)


def _emptied(frame: pd.DataFrame, name: str, keys: list[Any]) -> pd.Series:
    column = frame[name]
    if column.dtype.kind in "iuf":
        coded = column.isin([key for key in keys if not isinstance(key, str)]).to_numpy(bool)
    else:
        codes, texts = spellings(column)
        coded = recode(codes, texts.to_pylist(), lambda key: key in keys, 0) > 0
    if not coded.any():
        return column
    message = f"Column {quote(name)} has {counted(coded.sum(), 'cell')} that data.missing makes empty."
    notify("missing_code", message, coded.sum())
    return column.mask(coded)


def _numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    values, stray = to_numbers(frame[name])
    kind = "dates" if holds_dates(frame[name]) else "text"
    remedy = f"It holds {kind}, but data.origin and the times must be all dates or all numbers."
    refuse_rows(frame, name, stray, "is not a number", remedy)
    return values
