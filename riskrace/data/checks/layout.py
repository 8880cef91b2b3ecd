"""Warnings about tables that can be fitted as they stand, but probably mean something else."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import holds_numbers, label_key, spellings, to_numbers
from riskrace.data.checks.leaks import Leak, find_leaks
from riskrace.data.checks.screening import names_subject
from riskrace.data.checks.synonyms import same_meanings
from riskrace.data.columns import listing, quote
from riskrace.data.names import CENSORING_WORDS, EVENT_WORDS, UNKNOWN_WORDS, words_of
from riskrace.data.outcomes.events import CENSORED
from riskrace.data.outcomes.roles import is_default
from riskrace.data.outcomes.validation import Outcomes
from riskrace.notices import notify

#: Most checks look at a random sample of a larger table.
_MOST_ROWS, _MOST_CELLS = 20_000, 1 << 22
_CODES = np.array(
    [
        *(9, 99.9, 99.99, 999.9, 999.99, 9999.9, 777, 888, 997, 998, 7777, 8888, 9997, 9998, 88888, 99998),
        *(-1, -7, -8, -9, -66, -77, -88, -98, -99.9, -777, -888, -998, -999.9),
        *(sign * (10**digits - 1) for digits in range(2, 10) for sign in (1, -1)),
    ]
)
_START = re.compile(r"\b(t?start|begin|entry|entered|enter|enrol\w*|trunc\w*|t0|time0|time1|from|lower)\b")
_COUNT = re.compile(
    r"counts?|cnt|freq|frequency|qty|quantity|n|anzahl|effectif|multiplicity|(n|no|num|number|count) ?(of "
    r"|in )?(subjects|patients|people|persons|cases|units|items|obs|observations|rows|records|state|group)"
)


def review(
    y: pd.DataFrame, outcomes: Outcomes, others: pd.DataFrame, covariates: list[str], data: Mapping[str, Any]
) -> dict[str, Leak]:
    """Give every warning that applies, and return the default covariates that may give the outcome away.

    Parameters
    ----------
    y, outcomes
        The outcome columns by role, and what the validator made of them.
    others, covariates
        All other columns, and the names of those that the model will get.
    data
        The settings. One that is given ends the warning that names it.
    """
    name = y.attrs["names"]["time"]
    _warn_of_codes(name, outcomes.time, data)
    _warn_of_labels(y.attrs["names"]["event"], outcomes, data)
    size = max(min(_MOST_ROWS, _MOST_CELLS // max(others.shape[1], 1)), 500)
    if len(y) > size:
        rows = np.sort(np.random.default_rng(0).choice(len(y), size, replace=False))
        y, outcomes, others = y.iloc[rows], outcomes.take(rows), others.iloc[rows]
    others = others.copy(deep=False)
    others.attrs = {}
    leaks = find_leaks(others, outcomes)
    _Review(y, outcomes, others, covariates, data).run(leaks)
    return {} if data.get("covariates") is not None else {n: leaks[n] for n in covariates if n in leaks}


def is_watched(name: str) -> bool:
    """Whether a column that is no covariate is worth reading for `review`, by its name."""
    return bool(names_subject(name) or _START.search(words_of(name)) or _COUNT.fullmatch(words_of(name)))


class _Review:
    """The checks that look at the other columns, on few enough rows to sort."""

    def __init__(
        self,
        y: pd.DataFrame,
        outcomes: Outcomes,
        others: pd.DataFrame,
        covariates: list[str],
        data: Mapping[str, Any],
    ) -> None:
        self.y, self.outcomes, self.others, self.covariates, self.data = y, outcomes, others, covariates, data
        self.names = y.attrs.get("names", {})
        chosen = covariates if data.get("covariates") is not None else ()
        self.unclaimed = [name for name in others.columns if name not in chosen]
        self.numbers = {
            str(name): to_numbers(cells)[0] for name, cells in others.items() if holds_numbers(cells)
        }
        self.time = np.where(outcomes.timed, outcomes.recorded(), np.nan)

    def run(self, leaks: Mapping[str, Leak]) -> None:
        """Give every warning that applies. `leaks` are the columns known to repeat the outcome."""
        self._empty_times()
        self._empty_events()
        if self._unset("origin") and "entry" not in self.y:
            self._calendar()
        if self._unset("entry"):
            self._entry(leaks)
        if self._unset("id") and self._unset("cluster"):
            self._subjects()
        if self._unset("count") and self._unset("weight"):
            self._counts()
        for name in self.covariates:
            if name in self.numbers:
                _warn_of_codes(name, self.numbers[name], self.data)
            elif not isinstance(self.others[name].dtype, pd.CategoricalDtype):
                self._spellings(
                    name, self.others[name], f"list it in data.categorical{self._or('dtype category')}"
                )
        if self.data.get("causes") is None:
            self._spellings(self._name("event"), self.y["event"], "list them in data.causes")

    def _unset(self, role: str) -> bool:
        return role not in self.y and self.data.get(role) is None

    def _name(self, role: str) -> str:
        return self.names.get(role, role)

    def _or(self, python: str) -> str:
        return "" if "source" in self.y.attrs else f" (in Python: {python})"

    def _empty_times(self) -> None:
        empty = ~self.outcomes.timed & np.isinf(self.outcomes.upper)
        events = empty & (self.outcomes.cause != CENSORED)
        stated = empty & (spellings(self.y["event"])[0] >= 0)
        if stated.sum() < max(3, 0.05 * len(empty)) and events.sum() < max(
            3, 0.1 * (self.outcomes.cause > 0).sum()
        ):
            return
        name = self._name("time")
        for other, values in self.numbers.items():
            timelike = re.search("day|week|month|year|time|follow|contact|surviv|dur", words_of(other))
            elsewhere = np.mean(values[~empty] >= 0) if not empty.all() else 0
            if np.mean(values[stated] >= 0) > 0.8 and (elsewhere < 0.5 or (timelike and elsewhere < 0.95)):
                _warn(
                    "time_in_two_columns",
                    f"Column {quote(name)} is empty in {stated.mean():.0%} of the rows, where "
                    f"{quote(other)} is filled. If that holds their time, set "
                    f"'data.time=[{name},{other}]'{self._or('fill the one from the other')}.",
                )
                return
        if "upper" in self.y or self.data.get("upper") is False:
            return
        effect = (
            "these events to have no end of follow-up, so they may be placed after the study ended"
            if 2 * events.sum() >= stated.sum()
            else "no account of the censored among them, so the risks will be too high"
        )
        _warn(
            "many_empty_times",
            f"Column {quote(name)} is empty in {stated.mean():.0%} of the rows. The fit takes {effect}. "
            "Give the last time at which each was seen, in data.upper for events or with data.time=[a,b]. "
            "To accept this, set data.upper=false.",
        )

    def _empty_events(self) -> None:
        cause, default = self.outcomes.cause, is_default(self.data.get("censored", 0))
        empty = spellings(self.y["event"])[0] < 0
        if (
            default
            and empty.mean() > 0.05
            and (cause[empty] != CENSORED).any()
            and not (cause[~empty] == CENSORED).any()
        ):
            _warn(
                "empty_events",
                f"Column {quote(self._name('event'))} is empty in {empty.mean():.0%} of the rows, which "
                "were read as events, so nobody is censored. Set data.censored=NA if they are, or else "
                "data.censored=null.",
            )

    def _calendar(self) -> None:
        seen = self.time[np.isfinite(self.time)]
        for low, high, what in (
            (1900, 2100, "calendar years"),
            (29_000, 55_000, "a spreadsheet's date numbers"),
        ):
            if len(seen) >= 20 and low <= seen.min() and seen.max() <= high:
                _warn(
                    "calendar_time",
                    f"Column {quote(self._name('time'))} runs from {seen.min():g} to {seen.max():g}, like "
                    f"{what}, but was read as durations. Set data.origin to the column where follow-up "
                    "starts, or to false.",
                )

    def _entry(self, leaks: Mapping[str, Leak]) -> None:
        """A column that never passes the time, although by chance it often would."""
        ordered = np.sort(self.time[np.isfinite(self.time)])
        for name in (name for name in self.unclaimed if name in self.numbers):
            values, named = self.numbers[name], _START.search(words_of(name))
            both = np.isfinite(values) & np.isfinite(self.time)
            values, time = values[both], self.time[both]
            if not len(values) or values.min() < 0 or not values.any() or np.mean(values > time) > 0.01:
                continue
            by_chance = np.searchsorted(ordered, values).sum() / len(ordered) - 10 * np.sum(values > time)
            bare = not _START.sub("", words_of(name)).replace("time", "").strip()
            unnamed = by_chance >= 15 and name not in leaks and len(np.unique(values)) >= 5
            if (unnamed or (named and (bare or by_chance >= 2))) and np.mean(values < time) > 0.5:
                _warn(
                    "possible_entry",
                    f"Column {quote(name)} never passes the time, like the start of each row's follow-up, "
                    "but every row was taken to start at 0. Set "
                    f"data.entry={name}{self._or('the column entry of y')}, or data.entry=false.",
                )

    def _subjects(self) -> None:
        for name in self.unclaimed:
            named, values = names_subject(name), self.numbers.get(name)
            if (
                not named
                and values is not None
                and (np.nan_to_num(values[:100], posinf=0, neginf=0) % 1).any()
            ):
                continue
            codes = pd.factorize(self.others[name])[0]
            sizes = np.bincount(codes[codes >= 0])
            if len(sizes) < 2 or sizes.max() < 2 or len(sizes) < len(codes) / (100 if named else 20):
                continue
            if named or (len(sizes) >= 20 and self._goes_with_subjects(name, codes, sizes)):
                remedy = "For periods, set data.id" + ("" if "entry" in self.y else " and data.entry")
                _warn(
                    "repeated_subjects",
                    f"Rows share a value of {quote(name)}, but each was taken as a subject of its own. For "
                    f"several endpoints or visits, keep one row a subject. {remedy}. For related subjects, "
                    f"set data.cluster={name}; for unrelated ones, data.id=false.",
                )
                return

    def _goes_with_subjects(self, name: str, codes: np.ndarray, sizes: np.ndarray) -> bool:
        """Whether rows with one code agree in other columns, as those of one person do."""
        order = np.argsort(codes, kind="stable")
        again = (codes[order][1:] == codes[order][:-1]) & (codes[order][1:] >= 0)
        first, second = order[:-1][again], order[1:][again]
        if len(first) < max(20, len(codes) / 5):
            return False
        if name not in self.numbers and sizes.min() == sizes.max():
            return True
        cells = [pd.factorize(self.others[other])[0] for other in self.others.columns[:30] if other != name]
        cells = [one for one in cells if np.mean(one[first] == one[second[::-1]]) < 0.8]
        fixed = [one for one in cells if np.mean(one[first] == one[second]) > 0.99]
        return len(fixed) >= max(2, len(cells) / 2) and max(one.max() for one in fixed) >= 10

    def _counts(self) -> None:
        """Whole numbers with the name of a count, or beside rows that list each combination once."""
        for name in (name for name in self.unclaimed if name in self.numbers):
            values, words = self.numbers[name], words_of(name)
            if (
                not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 1)
                or (values % 1).any()
            ):
                continue
            staging = words == "n" and values.max() <= 3 and not values.all()
            if (_COUNT.fullmatch(words) and not staging) or self._is_tabulated(name):
                _warn(
                    "possible_count",
                    f"Column {quote(name)} looks like the number of subjects in each row, but each row was "
                    f"taken as one subject. Set data.count={name}{self._or('the column count of y')}, or "
                    "data.count=false.",
                )

    def _is_tabulated(self, count: str) -> bool:
        if self.others.shape[1] > 12 or len(np.unique(self.time)) > len(self.time) / 2:
            return False
        rest = pd.concat(
            [self.y.reset_index(drop=True), self.others.drop(columns=count).reset_index(drop=True)], axis=1
        )
        codes = [pd.factorize(cells, use_na_sentinel=False)[0] for _, cells in rest.items()]
        twins_by_chance = (
            len(rest) ** 2 / 2 * np.prod([np.square(np.bincount(c) / len(c)).sum() for c in codes])
        )
        return bool(twins_by_chance > 12) and not pd.DataFrame(dict(enumerate(codes))).duplicated().any()

    def _spellings(self, name: str, column: pd.Series, remedy: str) -> None:
        texts = spellings(column)[1]
        labels = {label_key(text): text for text in texts.to_pylist()} if len(texts) <= 100 else {}
        if groups := same_meanings([text for key, text in labels.items() if isinstance(key, str)]):
            _warn(
                "two_spellings",
                f"Column {quote(name)} has "
                f"{'; '.join(' and '.join(map(quote, group)) for group in groups[:5])}, which were kept "
                f"apart. If they mean the same, spell them alike; if not, {remedy}.",
            )


def _warn_of_labels(name: str, outcomes: Outcomes, data: Mapping[str, Any]) -> None:
    """Warn of causes that look like censoring or like an empty cell."""
    causes, guessed = outcomes.causes, is_default(data.get("censored", 0))
    if data.get("causes") is not None:
        return
    words = {label: words_of(label) for label in causes if isinstance(label, str)}
    unknown = [label for label, text in words.items() if not text or UNKNOWN_WORDS.search(text)]
    unknown += [
        label for label in causes if not words and label in _CODES and (label != 9 or 5 not in causes)
    ]
    if unknown and 1 < len(causes) < 20:
        _warn(
            "missing_code",
            f"Column {quote(name)} has {listing(unknown)}, read as a cause of its own. For an event of "
            f"unknown cause, set 'data.missing={{{name}:{unknown[0]}}}' or empty those cells. Otherwise "
            "list it in data.censored, or all causes in data.causes.",
        )
    if guessed and len(words) > 1:
        # Whoever wrote "censored" has marked all such rows. "Alive" may be one of several states.
        settled = re.search("cens|susp|^0$", words_of(outcomes.censored))
        doubtful = [
            label
            for label, text in words.items()
            if (CENSORING_WORDS.search(text) and not re.search("dea[dt]|died", text))
            or not (settled or EVENT_WORDS.search(text) or label in unknown)
        ]
        if doubtful:
            censored = outcomes.censored if isinstance(outcomes.censored, list) else [outcomes.censored]
            _warn(
                "censored_label",
                f"Only {listing(censored)} was read as censored, so the causes are {listing(causes)}. If no "
                f"event was seen in some of those, such as {quote(doubtful[0])}, list every such label in "
                "data.censored.",
            )
    if guessed and not words and len(causes) > 1 and outcomes.censored == 0 and (outcomes.cause > 0).all():
        # Under a name such as "cause", every label may be one. Recorded follow-up then seldom has just two.
        times = outcomes.time[:_MOST_ROWS]
        recorded = len(np.unique(times)) < 0.9 * len(times) or (times == times.round(6)).all()
        if not re.search("event|cause|mode|type", words_of(name)) or (causes == (1, 2) and recorded):
            _warn(
                "status_coding",
                f"Column {quote(name)} has no 0, so nobody is censored and {listing(causes)} are all causes. "
                "If 1 is censored and 2 is the event, as in R, set data.censored=1. If every row ends in an "
                "event, set data.censored=null.",
            )


def _warn_of_codes(name: str, values: np.ndarray, data: Mapping[str, Any]) -> None:
    """Warn of values such as 999 or -99 that lie far from all others."""
    if data.get("missing") is False or not len(values):
        return
    if not np.isin([np.fmin.reduce(values), np.fmax.reduce(values)], _CODES).any():
        return
    coded = np.isin(values, _CODES)
    rest = values[~coded & np.isfinite(values)]
    distinct = np.unique(rest[:10_000])
    if len(distinct) < 2:
        return
    low, high, found = rest.min(), rest.max(), []
    for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True):
        gap, many = max(low - code, code - high), count >= 3 and len(distinct) >= 10
        if code in (9, -1) and not many:
            far = count >= 3 and low in (0, 1) and high <= 4 and high - low == len(distinct) - 1 and code == 9
        elif code < 0 <= low:
            far = gap > 1 and (many or gap > (high - low) / 4)
        else:
            far = gap > (high - low) * (0.25 if many and code != 9 else 1)
        if far:
            found.append(f"{code:.10g}")
    if found:
        codes = ",".join(found)
        _warn(
            "missing_code",
            f"Column {quote(name)} has {' and '.join(found)}, far from its other values ({low:.4g} to "
            f"{high:.4g}), like a code for missing. If it is one, set "
            f"'data.missing={{{name}:[{codes}]}}' or empty those cells; if not, set data.missing=false.",
        )


def _warn(code: str, message: str) -> None:
    notify(code, message, level="warning")
