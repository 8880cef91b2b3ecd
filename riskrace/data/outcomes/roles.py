"""Each column's role, worked out in this one place for files, streamed tables and the ``y`` of a fit."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import fold, holds_dates, holds_numbers, label_key, recode, spellings, to_numbers
from riskrace.data.columns import counted, find_column, listing, place, quote, refuse_rows, require_columns
from riskrace.data.dates import day_comes_first, is_dated, to_days
from riskrace.data.grammar import columns_of, has_dot, named_columns, parse
from riskrace.data.labels import positions
from riskrace.data.names import CENSORING_FLAG, EVENT_FREE, NEGATION, names_codes, starts_of, words_of
from riskrace.data.outcomes.indicators import YES_NO, first_marked, flagged, marks
from riskrace.data.outcomes.periods import Exposure, Histories, later_exposures
from riskrace.data.units import to_quantities
from riskrace.errors import InputError, check_number
from riskrace.notices import collect_notices, notify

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
_TIMELIKE = re.compile("day|week|month|year|time|follow|contact|surviv|dur|cens")
#: Codes are read as categories unasked if they are no more than this.
MOST_CODES = 12


@dataclass(frozen=True)
class Roles:
    """What the columns of a table are for, and how they become plain times and events.

    Attributes
    ----------
    sources
        The columns of each role. The time is the first that is filled; a listed event has one for each cause.
    covariates, categorical
        The columns that the settings list, or None; and those of categories, with the levels that come first.
    event_form
        ``labels``; ``flag`` for a column that marks the censored; ``indicators``, which are ``paired`` if
        each has a time of its own; or ``bounds`` if a finite upper bound is all that tells of an event.
    dated, in_days, day_first
        The columns to be counted from the origin, whether they hold dates, and the order within those.
    missing
        By column, the codes that stand for an empty cell.
    included
        Stata's column that is 0 in the rows to be left out.
    step, carried
        If a subject's rows have no entry, the longest that a period is; and the columns that only its first
        fills.
    landmark, exposures
        The time until which subjects must be event-free, and the flags that must be put back to that time.
    named
        The columns that a formula or another setting makes covariates, whatever the default.
    """

    sources: dict[str, list[str]]
    covariates: list[str] | None = None
    categorical: dict[str, list[Any]] = field(default_factory=dict)
    event_form: str = "labels"
    dated: tuple[str, ...] = ()
    in_days: bool = False
    day_first: bool = True
    missing: dict[str, list[Any]] = field(default_factory=dict)
    included: str | None = None
    step: float | None = None
    carried: tuple[str, ...] = ()
    landmark: float | None = None
    exposures: tuple[Exposure, ...] = ()
    named: tuple[str, ...] = ()

    @property
    def columns(self) -> dict[str, str]:
        """The column of each role in a `plain` table."""
        names = {role: " or ".join(names) for role, names in self.sources.items() if role != "origin"}
        if self.event_form not in ("labels", "flag"):
            names["event"] = f"[{names['event']}]"
        if self.step or self.landmark:
            names.setdefault("entry", f"[start of {names['time']}]")
        return names

    @property
    def needed(self) -> list[str]:
        """The columns from which `plain` makes those of the roles."""
        names = [name for names in self.sources.values() for name in names]
        return list(dict.fromkeys(names + ([self.included] if self.included else [])))

    def others(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns of a `plain` table that have no role, or are listed as covariates."""
        spent = {*self.needed, *self.columns.values(), *(one.when for one in self.exposures)}
        return frame[
            [name for name in frame.columns if name not in spent or name in (self.covariates or self.named)]
        ]

    def plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table, or a chunk of it, with one column for each role: durations, and the labels of events."""
        attrs, columns = frame.attrs, self.columns
        frame = frame.copy(deep=False)
        for name in (name for name in self.missing if name in frame):
            frame[name] = _emptied(frame, name, self.missing[name])
        timed = [name for role in _TIMES for name in self.sources.get(role, ())] + list(self.dated)
        times = {name: self._since_origin(frame, name) for name in dict.fromkeys(timed)}
        made = {
            role: _first_filled(*map(times.get, self.sources[role]))
            for role in _TIMES
            if role in self.sources
        }
        if "event" in self.sources:
            made |= self._outcome(frame, times, made)
        if self.included:
            kept = to_numbers(frame[self.included])[0] != 0
            made = made if kept.all() else {role: cells.where(kept) for role, cells in made.items()}
        for name, cells in (times | {columns[role]: cells for role, cells in made.items()}).items():
            frame[name] = cells.array
        for name in (name for name in self.categorical if name in frame):
            frame[name] = _categories(frame[name], self.categorical[name])
        frame.attrs = attrs
        return self._in_periods(frame) if self.step or self.carried or self.landmark else frame

    def _outcome(
        self, frame: pd.DataFrame, times: Mapping[str, pd.Series], made: Mapping[str, pd.Series]
    ) -> dict[str, pd.Series]:
        """The labels of the events, and the times if the events decide among several."""
        names = self.sources["event"]
        if self.event_form == "labels":
            return {"event": frame[names[0]]}
        if self.event_form == "flag":
            return {"event": flagged(frame, names[0])}
        if self.event_form == "bounds":
            return {"event": pd.Series(1 * np.isfinite(to_quantities(made["upper"])[0]), frame.index)}
        paired = dict(zip(names, self.sources["time"], strict=True)) if self.event_form == "paired" else {}
        if not paired and not times.keys() & set(names):
            found = {name: np.where(_marked(frame, name), 0, np.inf) for name in names}
            return {"event": first_marked(frame, found)[0]}
        clocks = {name: _numbers(cells.to_frame(name), name) for name, cells in times.items()}
        ends = [clocks[name] for name in self.sources["time"] if name not in names]
        end = (
            np.fmin.reduce(ends)
            if paired
            else _first_filled(*map(pd.Series, ends or [np.full(len(frame), np.nan)])).to_numpy()
        )
        found = {}
        for name in names:
            own = np.asarray(clocks.get(paired.get(name, name), end))
            marked = ~np.isnan(own) if name in clocks else marks(frame, name)
            refuse_rows(
                frame, name, marked & np.isnan(own), "marks an event that has no time", "Give its time."
            )
            found[name] = np.where(marked, own, np.inf)
        event, earliest = first_marked(frame, found)
        return {
            "event": event,
            "time": pd.Series(np.where(np.isfinite(earliest), earliest, end), frame.index),
        }

    def _in_periods(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Spell out the periods, and keep what follows the landmark, with the covariates of that time."""
        columns, attrs = self.columns, frame.attrs
        time = to_quantities(frame[columns["time"]])[0]
        if "id" in columns:
            rows = Histories.of(frame[columns["id"]], time)
            frame = rows.carried(frame, self.carried)
            if self.step:
                frame[columns["entry"]] = rows.starts(time, self.step)
        if not self.landmark:
            return frame
        entry = to_quantities(frame[columns["entry"]])[0] if columns["entry"] in frame else np.nan
        frame[columns["entry"]] = np.fmax(entry, self.landmark)
        for flag, when, before in self.exposures:
            frame[flag] = frame[flag].mask(to_numbers(frame[when])[0] > self.landmark, before)
        upper = to_quantities(frame[columns["upper"]])[0] if "upper" in columns else time
        ended = ((time >= 0) & (time < self.landmark)) | ((time == self.landmark) & ~(upper > time))
        notify(
            "before_landmark",
            f"Left out: {counted(ended.sum(), 'row')} that ended by data.landmark.",
            ended.sum(),
        )
        frame = frame.set_axis(frame.index + (attrs.get("first_row") or 0))[~ended]
        if "id" in columns:
            first = Histories.of(frame[columns["id"]], time[~ended]).first
            frame = frame.assign(**{name: frame[name].array[first] for name in self.others(frame)})
        frame.attrs = attrs | {"first_row": None}
        return frame

    def outcome_table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The outcome columns of a `plain` table, named for their roles."""
        names = {role: name for role, name in self.columns.items() if role != "fold"}
        y = frame[list(names.values())].set_axis(list(names), axis=1)
        y.attrs = frame.attrs | {"names": names | frame.attrs.get("names", {})}
        return y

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
    named = named_columns(formula := settings.get("formula"), list(frame.columns))
    if formula is not None and not has_dot(formula):
        if unused := [name for name in covariates or () if name not in named]:
            raise InputError(
                f"data.covariates lists {listing(unused)}, but data.formula does not. Add '+ .' to it."
            )
        covariates = named
    named += listed(frame, settings, "treatment") or []
    covariates = None if covariates is None else list(dict.fromkeys(covariates + named))
    sources: dict[str, list[str]] = {}
    taken = dict.fromkeys(covariates or named, "covariates")
    bounds = data.get("event", "event") is None
    for role in ROLES:
        if role in _USUAL and settings.get(role, role) == role and not (role == "event" and bounds):
            settings[role] = usual_column(frame, role) or role
            if fold(settings[role]) not in (role, "duration"):
                _notify_recognised(settings[role], role, "the right column")
        if (settings.get(role, False) is False and role not in _USUAL) or (role == "event" and bounds):
            continue
        sources[role] = _named(frame, role, settings[role])
        for name in sources[role]:
            pair = {taken.setdefault(name, role), role}
            by_date = pair == {"time", "event"} and _is_list(settings["event"])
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
    if bounds and "upper" not in sources:
        raise InputError(
            "Without a column of events, the bounds tell of them. Set data.upper, or data.event."
        )
    if not bounds and len(sources["time"]) == 1 and "upper" not in sources:
        sources["time"] += _complement(frame, time, taken)
    form = "bounds" if bounds else _event_form(frame, sources, settings["event"], data.get("censored", 0))
    sources.setdefault("event", sources.get("upper", []))
    roles = Roles(
        sources,
        covariates,
        categorical(frame, settings, taken.keys() - set(covariates or named)),
        form,
        missing=missing_codes(frame, settings.get("missing")),
        included=find_column(frame, "_st") if fold(time) == "_t" and "_st" not in taken else None,
    )
    roles = with_dates(frame, roles)
    free = [
        name
        for name in covariates or frame.columns
        if name not in roles.needed and name not in roles.categorical
    ]
    codes = read_as_codes(frame, [name for name in free if name not in named], data)
    codes += columns_of(parse(formula, list(frame.columns)), "factor", "strata", "group") if formula else []
    codes += [name for name in listed(frame, settings, "treatment") or () if frame[name].nunique() > 2]
    categories = {name: list[Any]() for name in codes} | roles.categorical
    return _with_periods(frame, replace(roles, categorical=categories, named=tuple(named)), settings)


def _with_periods(frame: pd.DataFrame, roles: Roles, settings: Mapping[str, Any]) -> Roles:
    """The roles, with what only the times can tell."""
    if (landmark := settings.get("landmark")) is not None:
        check_number("data.landmark", landmark)
    if not landmark and ("id" not in roles.sources or frame[roles.sources["id"][0]].is_unique):
        return roles
    with collect_notices():
        plain = roles.plain(frame)
    time, others = to_quantities(plain[roles.columns["time"]])[0], roles.others(plain)
    if "id" in roles.sources:
        rows = Histories.of(frame[roles.sources["id"][0]], time)
        step = None if "entry" in roles.sources or "entry" in settings else rows.step(time)
        roles = replace(roles, step=step, carried=tuple(rows.at_baseline(others, others.columns)))
        if step:
            notify(
                "periods_derived",
                "Each row of a subject was read as a period that starts where the last ended.",
            )
    exposures = tuple(later_exposures(others, time)) if landmark else ()
    for flag, when, _ in exposures:
        notify(
            "at_landmark",
            f"Column {quote(flag)} is taken as it was at data.landmark, going by {quote(when)}.",
        )
    return replace(roles, landmark=landmark, exposures=exposures)


def categorical(
    frame: pd.DataFrame, settings: Mapping[str, Any], taken: Collection[str]
) -> dict[str, list[Any]]:
    """``data.categorical`` by column, with the levels that it puts first."""
    setting = settings.get("categorical")
    if not isinstance(setting, Mapping):
        setting = dict.fromkeys(listed(frame, settings, "categorical") or ())
    names = require_columns(frame, setting, "Check data.categorical.")
    levels = [[] if own is None else list(own) if _is_list(own) else [own] for own in setting.values()]
    return {name: own for name, own in zip(names, levels, strict=True) if name not in taken}


def count_codes(column: pd.Series) -> int:
    """How many codes a column holds, if by its name its numbers are codes, and otherwise 0."""
    if not names_codes(str(column.name)) or isinstance(column.dtype, pd.CategoricalDtype):
        return 0
    values, stray = to_numbers(column := column.iloc[:100_000])
    values = values[~np.isnan(values)]
    fractions = (values % 1).any() and "icd" not in words_of(column.name)
    if stray.any() or fractions or ((values >= 1900) & (values <= 2100)).all() or column.nunique() < 3:
        return 0
    return int(column.nunique())


def read_as_codes(frame: pd.DataFrame, names: Iterable[str], data: Mapping[str, Any]) -> list[str]:
    """The columns of numbers that are read as categories unasked."""
    found = []
    for name in names:
        labels = (
            spellings(frame[name].iloc[:10_000])[1][:200].to_pylist()
            if frame[name].dtype.kind in "OT"
            else []
        )
        numbers = [label for label in labels if label.isdigit()]
        twins = len(set(map(int, numbers))) < len(numbers) == len(labels)  # such as 01882 and 1882
        found += [name] * (twins or 0 < count_codes(frame[name]) <= MOST_CODES)
    if "codes_as_numbers" in (data.get("accept") or ()) or not found:
        return []
    message = f"The numbers in {listing(found)} were read as the codes of categories."
    notify("codes_as_categories", f"{message} If they are amounts, set data.accept=[codes_as_numbers].")
    return found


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
    events = roles.sources.get("event", []) if roles.event_form in ("indicators", "paired") else []
    empty = [name for name in names if frame[name].isna().all()]
    dated = (
        origin,
        *(name for name in dict.fromkeys(names + events) if is_dated(frame[name]) or name in empty),
    )
    if undated := [name for name in names if name not in dated]:
        raise InputError(
            f"{place(frame, undated[0])} holds no dates, but its origin {quote(origin)} does. If it holds a "
            "sheet's serial numbers, format them as dates. If it holds durations, leave data.origin out."
        )
    notify("time_from_origin", f"Times are the days from {quote(origin)} to {listing(dated[1:])}.")
    return replace(roles, dated=dated[1:], in_days=True, day_first=day_comes_first(frame, dated))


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


def _complement(frame: pd.DataFrame, time: str, taken: Collection[str]) -> list[str]:
    """The column of times that is filled exactly where `time` is not."""
    empty = frame[time].isna().to_numpy()
    for name in frame.columns[:200] if min(empty.sum(), (~empty).sum()) >= 3 else ():
        alike = name not in taken and _TIMELIKE.search(words_of(name)) and holds_numbers(frame[name])
        if alike and (frame[name].notna().to_numpy() == empty).all():
            _notify_recognised(name, "time", "a list of the right columns")
            return [name]
    return []


def _event_form(frame: pd.DataFrame, sources: Mapping[str, list[str]], setting: Any, censored: Any) -> str:
    """Whether the event is given by labels, by an indicator for each cause, or the other way round."""
    names, times = sources["event"], sources["time"]
    if _is_list(setting) and not fold(names[0]).startswith("["):
        if not (is_default(censored) or censored == [0]):
            raise InputError(
                "With a column for each cause, a row with none is censored. Leave data.censored out."
            )
        paired = len(names) == len(times) > 1 and not set(names) & set(times)
        return "paired" if paired and frame[times].notna().mean().min() > 0.9 else "indicators"
    words = words_of(names[0])
    if not is_default(censored) or NEGATION.search(words):
        return "labels"
    if not (CENSORING_FLAG.search(words) or EVENT_FREE.fullmatch(words)):
        return "labels"
    keys = {label_key(text) for text in spellings(frame[names[0]])[1][:1000].to_pylist()}
    if not (
        keys <= YES_NO.keys() or ("cnsr" in words and all(isinstance(key, int) and key >= 0 for key in keys))
    ):
        return "labels"
    notify(
        "censoring_flag",
        f"Column {quote(names[0])} marks the censored, so 0 or no was read as the event, now labelled 1, "
        "and the rest as censored. If it is the other way round, set data.censored=0.",
    )
    return "flag"


def _marked(frame: pd.DataFrame, name: str) -> np.ndarray:
    return spellings(frame[name])[0] >= 0 if is_dated(frame[name]) else marks(frame, name)


def _first_filled(first: Any, *others: Any) -> pd.Series:
    for other in others:
        alike = first.dtype.kind == other.dtype.kind or {first.dtype.kind, other.dtype.kind} <= set("iuf")
        first = (first if alike else first.astype(object)).where(spellings(first)[0] >= 0, other.array)
    return first


def _categories(column: pd.Series, first: list[Any]) -> pd.Series:
    column = column.astype("category")
    known = list(column.cat.categories)
    order = dict.fromkeys([*(place for place in positions(first, known) if place >= 0), *range(len(known))])
    return column.cat.reorder_categories([known[place] for place in order])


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
    remedy = "Write a plain number, or leave it empty if unknown."
    if stray.any() and holds_dates(frame[name]):
        remedy = "It holds dates, so data.origin must be the column of dates on which follow-up starts."
    refuse_rows(frame, name, stray, "is not a number", remedy)
    return values
