"""Calendar dates, as text or packed into numbers, and the days between them."""

import re
from collections.abc import Iterable
from datetime import date

import numpy as np
import pandas as pd

from riskrace.data.cells import DATE, as_text, holds_dates, holds_numbers, matches, spellings, to_numbers
from riskrace.data.columns import place, quote, refuse_rows
from riskrace.errors import InputError

_YEAR_LAST = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4}|[0-9]{2})(?![0-9])"
_WORDED = r"^([0-9]{1,2}[-/. ]*[A-Za-z]+)\.?[-/, ]*([0-9]{4}|[0-9]{2})(?![0-9]):?"
_CEILING = r"(?<![0-9.:+])(?:[3-9][0-9]{3}|2[1-9][0-9]{2}|209[0-9]|1[0-7][0-9]{2}|1800|000[01])(?![0-9])"
_MONTH, _DAY, _YEAR = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12][0-9]|3[01])", r"(19|20)[0-9]{2}"
#: How dates are packed, by the number of digits, and how many different ones rule out chance.
_PACKINGS = (
    (8, f"{_YEAR}{_MONTH}{_DAY}", 1),
    (14, f"{_YEAR}{_MONTH}{_DAY}[0-9]{{6}}", 1),
    (8, f"({_DAY}{_MONTH}|{_MONTH}{_DAY}){_YEAR}", 5),
    (6, f"{_YEAR}{_MONTH}", 8),
    (6, f"[0-9]{{2}}{_MONTH}{_DAY}", 12),
)


def holds_packed_dates(column: pd.Series) -> bool:
    """Whether nearly all of the first filled cells are dates written as numbers, such as 20190314."""
    if column.dtype.kind in "bmM":
        return False
    values = to_numbers(column.iloc[:1000])[0]
    values = values[(values > 0) & np.isfinite(values)]
    if not len(values) or values.max() < 10_000 or (values % 1).any():
        return False
    cells = [int(value) for value in np.unique(values)]
    return any(
        len(cells) >= least
        and np.mean([bool(re.fullmatch(form, f"{cell:0{digits}d}")) for cell in cells]) >= 0.9
        for digits, form, least in _PACKINGS
    )


def is_dated(column: pd.Series) -> bool:
    """Whether a column holds dates in any form."""
    return holds_dates(column) or holds_packed_dates(column)


def day_comes_first(frame: pd.DataFrame, names: Iterable[str]) -> bool:
    """The order of day and month in some columns of dates. Refuses those that do not show it."""
    proofs: dict[bool, tuple[str, str]] = {}
    doubt = None
    for name in names:
        if frame[name].dtype.kind == "M" or not is_dated(frame[name]):
            continue
        texts = _distinct_dates(frame[name])[1]
        _refuse_swapped(frame, name, texts)
        first, second = (texts.str.extract(_YEAR_LAST)[part].astype(float) for part in (0, 1))
        for day_first, shown in ((True, first > 12), (False, second > 12)):
            if shown.any():
                proofs.setdefault(day_first, (name, texts[shown].iloc[0]))
        if (unsure := first.notna() & (first != second)).any():
            doubt = name, texts[unsure].iloc[0]
    remedy = "Write the dates as year-month-day, such as 2019-03-14."
    if len(proofs) == 2:
        raise InputError(
            f"{place(frame, proofs[True][0])} has the date {quote(proofs[True][1])} with the day first, but "
            f"{quote(proofs[False][0])} has {quote(proofs[False][1])} with the month first. {remedy}"
        )
    if doubt and not proofs:
        raise InputError(
            f"{place(frame, doubt[0])} has dates such as {quote(doubt[1])} whose day and month could be "
            f"swapped. {remedy}"
        )
    return next(iter(proofs), True)


def _refuse_swapped(frame: pd.DataFrame, name: str, texts: pd.Series) -> None:
    """A sheet that expects the month first makes dates of the days up to 12, and leaves the rest as text."""
    typed, days = (
        texts.str.match(_YEAR_LAST).sum(),
        texts.str.extract(r"^[0-9]{4}-[0-9]+-([0-9]+)")[0].dropna(),
    )
    if typed and len(days) >= 3 and days.astype(int).max() <= 12:
        raise InputError(
            f"{place(frame, name)} has dates as text, and others whose day is never above 12: a spreadsheet "
            "has probably swapped their day and month. Import the original again, with that column as text."
        )


def to_days(frame: pd.DataFrame, name: str, day_first: bool) -> np.ndarray:
    """A column of dates as days since 1970, NaN where it is empty."""
    column = frame[name]
    if column.dtype.kind == "M" and not ((column.dt.year >= 2090) | (column.dt.year <= 1800)).any():
        return _days(pd.to_datetime(column, utc=True))
    codes, texts = _distinct_dates(column)

    def year_first(match: re.Match[str]) -> str:
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        return f"{_in_full(match[3])}-{month}-{day}"

    whole = matches(as_text(texts), DATE)
    texts = texts.str.replace(_YEAR_LAST, year_first, regex=True).where(whole)
    texts = texts.str.replace(r"^([0-9]{4})[/.]([0-9]+)[/.]", r"\1-\2-", regex=True)
    texts = texts.str.replace(_WORDED, lambda match: f"{match[1]} {_in_full(match[2])} ", regex=True)
    ceiling = np.append(texts.str.contains(_CEILING, na=False).to_numpy(bool), False)[codes]
    code = column[ceiling].iloc[0] if ceiling.any() else ""
    remedy = f"Give the last date on which each was seen, or set 'data.missing={{{name}:{code}}}'."
    refuse_rows(frame, name, ceiling, "has a date that stands for none", remedy)
    days = _days(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
    if (worded := np.isnan(days) & texts.str.contains("[A-Za-z]{2}", na=False).to_numpy(bool)).any():
        days[worded] = _days(pd.to_datetime(texts[worded], format="mixed", errors="coerce", utc=True))
    days = np.append(days, np.nan)[codes]
    remedy = "Write a whole date, such as 2019-03-14, or leave it empty if unknown."
    refuse_rows(frame, name, np.isnan(days) & (codes >= 0), "is not a date", remedy)
    return days


def _in_full(year: str) -> int:
    """A year of two digits lies at most ten years ahead."""
    latest = date.today().year + 10
    return int(year) if len(year) == 4 else latest - (latest - int(year)) % 100


def _distinct_dates(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """`spellings`, with separators put into packed dates."""
    codes, distinct = spellings(column)
    texts = pd.Series(distinct.to_pylist(), dtype=object)
    if holds_numbers(column):
        texts = texts.str.removesuffix(".0")
    texts = texts.str.replace(r"^([0-9]{7})$", r"0\1", regex=True)
    if texts.str.fullmatch(f"{_YEAR}{_MONTH}{_DAY}([0-9]{{6}})?").mean() >= 0.5:
        return codes, texts.str.replace(
            r"^([0-9]{4})([0-9]{2})([0-9]{2})([0-9]{6})?$", r"\1-\2-\3", regex=True
        )
    return codes, texts.str.replace(r"^([0-9]{2})([0-9]{2})([0-9]{4})$", r"\1/\2/\3", regex=True)


def _days(dates: pd.Series) -> np.ndarray:
    return np.array((dates - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1), np.float64)
