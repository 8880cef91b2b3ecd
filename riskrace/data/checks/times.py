"""Checks of the times, and of other columns that speak of them."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskrace.data.cells import holds_numbers, spellings
from riskrace.data.checks.layout import Layout
from riskrace.data.columns import counted, listing, quote
from riskrace.data.names import words_of
from riskrace.data.outcomes.events import CENSORED
from riskrace.data.outcomes.periods import later_exposures
from riskrace.data.questions import Question, setting
from riskrace.data.units import TIME_UNITS, is_unit, to_quantities, unit_of

_START = re.compile(r"\b(t?start|begin|entry|entered|enter|enrol\w*|trunc\w*|t0|time0|time1|from|lower)\b")
_END = re.compile(r"time ?2|t?stop|(right|upper)( (bound|limit|time|end))?|time (right|upper|hi|high)")
_CALENDARS = {
    "calendar years": (1900, 2100),
    "a sheet's date numbers": (29_000, 55_000),
    "Unix seconds": (3e8, 3e9),
}
_CALENDARS["Unix milliseconds"] = (3e11, 3e12)


def conflicts(table: Layout) -> Iterator[Question]:
    """Several columns of times that contradict each other, or the status."""
    names, ended = table.roles.sources["time"], table.outcomes.cause != CENSORED
    if len(names) == 1 and not table.roles.dated[1:] or table.roles.event_form == "paired":
        return
    clocks = {name: to_quantities(table.frame[name])[0] for name in names}
    events = table.roles.sources["event"]
    for place, (name, own) in enumerate(clocks.items()):
        filled = ~np.isnan(own)
        if any(one in (*names, *table.roles.dated) for one in events):
            if name not in events and (late := (ended & (table.time > own)).sum()):
                yield Question(
                    "conflicting_times",
                    f"The event comes after {quote(name)} in {counted(late, 'row')}.",
                    {"follow-up had ended": "empty those events"},
                    "they count",
                )
        elif ended.any() and not ended.all() and filled[~ended].mean() < min(0.5, filled[ended].mean()):
            if alive := (filled & ~ended).sum():
                yield Question(
                    "conflicting_times",
                    f"Column {quote(name)} holds the times of events, but also one in "
                    f"{counted(alive, 'row')} that count as censored.",
                    {"those had the event": "correct their status", "they did not": "empty those cells"},
                    "the first time that is filled is the right one",
                )
            if place and (early := (filled & ended & (table.time < own)).sum()):
                yield Question(
                    "conflicting_times",
                    f"In {counted(early, 'row')} an event would be put before its time in {quote(name)}.",
                    {"that is when it happened": setting("time", list(dict.fromkeys([name, *names])))},
                    "the first time that is filled is the right one",
                )


def censored_at_zero(table: Layout) -> Iterator[Question]:
    """A time of the event that holds 0 for those who had none."""
    zero, censored = table.time == 0, (table.outcomes.cause == CENSORED) & table.outcomes.timed
    count = (zero & censored).sum()
    if count < 5 or censored.all() or "time_varying" in table.outcomes.kinds:
        return
    if count / censored.sum() > max(0.3, 4 * zero[~censored].mean()):
        yield Question(
            "censored_at_zero",
            f"Column {quote(table.name('time'))} is 0 for {count:,} of the {censored.sum():,} who are "
            "censored.",
            {"they were followed": "give the last time at which each was seen"},
            "they were not, and can be left out",
        )


def calendar(table: Layout) -> Iterator[Question]:
    """Times that all look like dates."""
    if "origin" in table.roles.sources or table.data.get("origin") is not None or table.data.get("entry"):
        return
    low, high = np.fmin.reduce(table.time), np.fmax.reduce(table.time)
    for what, (first, last) in _CALENDARS.items():
        if len(table.time) >= 20 and first <= low and high <= last:
            [start, *_] = table.roles.sources.get("entry", ["COLUMN"])
            yield Question(
                "calendar_time",
                f"Column {quote(table.name('time'))} runs from {low:g} to {high:g}, like {what}.",
                {"follow-up counts from a start": setting("origin", start)},
                "they count from 0",
            )


def empty_times(table: Layout) -> Iterator[Question]:
    """Many rows with a status and no time."""
    outcomes, name = table.outcomes, table.name("time")
    empty = ~outcomes.timed & np.isinf(outcomes.upper)
    events, stated = empty & (outcomes.cause != CENSORED), empty & (spellings(table.y["event"])[0] >= 0)
    if stated.sum() < max(3, 0.05 * len(empty)) and events.sum() < max(3, 0.1 * (outcomes.cause > 0).sum()):
        return
    beside = [other for other, values in table.numbers.items() if np.mean(values[stated] >= 0) > 0.8]
    beside = [other for other in beside if empty.all() or np.mean(table.numbers[other][~empty] >= 0) < 0.95]
    if beside or table.unset("upper"):
        answers = {f"{quote(one)} holds their time": setting("time", [name, one]) for one in beside[:3]}
        yield Question(
            "many_empty_times",
            f"Column {quote(name)} is empty in {counted(stated.sum(), 'row')}, {events.sum():,} of them "
            "events.",
            answers
            or {
                "it is known when each was last seen": "give that as the time, or for an event in data.upper"
            },
            "such an event may have come at any time, and the censored among them can be left out",
        )


def starts(table: Layout) -> Iterator[Question]:
    """A column that never passes the time, although by chance it often would."""
    later = {one.when: one.flag for one in later_exposures(table.others, table.time)}
    for when, flag in later.items():
        if flag in table.fitted and "id" not in table.y:
            yield Question(
                "immortal_time",
                f"Column {quote(flag)} marks what happened during follow-up, at {quote(when)}. As a "
                "covariate from the start, it would be credited with the immortal time before.",
                {
                    "subjects are to be compared as they were at some time T": setting("landmark", "T"),
                    "it is to be time-varying": "split each row at that time, with data.id and data.entry",
                },
                "it was known at the start",
            )
    ordered = np.sort(table.time[np.isfinite(table.time)])
    for name in (name for name in table.unclaimed if name in table.numbers and name not in later):
        values, named = table.numbers[name], _START.search(words_of(name))
        both = np.isfinite(values) & np.isfinite(table.time)
        values, time = values[both], table.time[both]
        if not len(values) or values.min() < 0 or not values.any() or np.mean(values > time) > 0.01:
            continue
        by_chance = np.searchsorted(ordered, values).sum() / len(ordered) - 10 * np.sum(values > time)
        bare = not _START.sub("", words_of(name)).replace("time", "").strip()
        unnamed = by_chance >= 15 and name not in table.leaks and len(np.unique(values)) >= 5
        if not (unnamed or (named and (bare or by_chance >= 2))) or np.mean(values < time) <= 0.5:
            continue
        if not named and both.mean() < 0.9 and name in table.fitted:
            yield Question(
                "immortal_time",
                f"Column {quote(name)} is filled in some rows, and then lies within follow-up, like the time "
                "of something that happened later.",
                {"it is": "leave it out of data.covariates, or use data.landmark, or periods with data.id"},
                "it was known at the start",
            )
        elif (named or both.mean() >= 0.9) and table.unset("entry"):
            yield Question(
                "possible_entry",
                f"Column {quote(name)} never passes the time, like the start of each row's follow-up.",
                {"it is": setting("entry", name)},
                "every row starts at 0",
            )


def ends(table: Layout) -> Iterator[Question]:
    """A column that is named like a second time, and never lies before the first."""
    for name in (
        name for name in table.unclaimed if name in table.numbers and _END.fullmatch(words_of(name))
    ):
        values, first = table.numbers[name], table.name("time")
        if table.unset("upper") and (values > table.time).any() and not (values < table.time).any():
            yield Question(
                "possible_upper",
                f"Column {quote(name)} is never below {quote(first)}, like the end of an interval.",
                {
                    "the event lies between them": f"{setting('upper', name)}, with one label for all "
                    "events, not R's 1 to 3, and 0 as the time of a left-censored one",
                    "the row covers that period": f"{setting('entry', first)} {setting('time', name)}",
                },
                "it is something else",
            )


def mixed_units(table: Layout) -> Iterator[Question]:
    """A column that gives the unit of another, and not the same in every row."""
    for name, column in table.others.items():
        codes, texts = spellings(column) if not holds_numbers(column) else (np.empty(0), [])
        units = [unit_of(text.as_py()) for text in texts] if 1 < len(texts) <= 8 else []
        if len(set(units)) < 2 or not all(map(is_unit, units)):
            continue
        named = bool(re.search(r"\b(units?|uom)\b|u$", words_of(name)))
        if not named and set(units) <= TIME_UNITS.keys():  # then the times must show it
            medians = pd.Series(table.time).groupby(codes).median().drop(-1, errors="ignore").to_numpy()
            days = np.array([TIME_UNITS[unit] for unit in units])
            named = (
                len(medians) == len(days) and np.ptp(np.log(days * medians + 1e-9)) < np.ptp(np.log(days)) / 2
            )
        if named:
            yield Question(
                "mixed_units",
                f"Column {quote(name)} gives several units: {listing([text.as_py() for text in texts])}.",
                {"they are those of the time or of a covariate": "convert that to one unit"},
                "they are not",
            )
