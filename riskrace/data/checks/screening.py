"""Columns that are no covariates unless the user asks for them: identifiers, dates, outcomes and remarks."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from riskrace.data.cells import MEASUREMENT, holds_numbers, matches, spellings, to_numbers
from riskrace.data.checks.free_text import personal_text
from riskrace.data.columns import quote
from riskrace.data.dates import is_dated
from riskrace.data.names import words_of
from riskrace.data.units import to_quantities, with_known_units
from riskrace.notices import notify
from riskrace.privacy import FEWEST_SUBJECTS

_UNNAMED = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__", re.IGNORECASE)
_THING = r"(patient|pat|pt|subject|subj|participant|person|case|record|sample|study|row|obs|unit|serial)"
#: Names, in lower-case words, that say "identifier" whatever the cells are.
_ID_NAME = re.compile(rf"id|identifier|u?subjid|[ug]uid|mrn|ssn|{_THING} ?id")
#: Names that do so if no value repeats.
_ID_HINT = re.compile(rf"{_THING}( ?(no|nr|num|number|code|names?))?|(.* )?id( .*)?|[pe]id|seqn|no|nr|name")
_SUBJECT = re.compile(
    r"id|identifier|u?subjid|mrn|ssn|pid|seqn|(unique )?(patient|pat|pt|subject|subj|participant|person"
    r"|individual) ?(id|identifier|no|nr|num|number|code|name|barcode)?|(case|record|unit|serial|hospital"
    r"|nhs) ?(no|nr|num|number)|(case|record|unit) ?id|id (patient|subject)"
)
#: Names of a record's number; and names that may be, or may count something.
_RECORD = re.compile(
    r".*\b(hosp\w*|nhs|chart|record|registry|registration|reg|accession|admission|case|file|insurance"
    r"|medical|patient|serial|study|account|tumou?r|specimen|lab) ?(no|nr|num|number|nummer|code|key|ref)"
    r"|accession|barcode"
)
_NUMBER_OF = re.compile(r".*(\b(no|nr|num|code|key|ref|reference)|number|nummer)")
_DATE_NAME = re.compile(r"\b(date|dt|dob|born|birth|diagnosed|admitted|enrolled|seen|visit)\b|date$")
_STATA = ("_st", "_d", "_t", "_t0", "_origin", "_insmpl")
#: Names of a counter, which do so if the cells count the rows.
_COUNTER = re.compile(r"index|idx|level 0|number|num|x|v1|n|")
#: Fewer rows than this may well have a different category each.
_ENOUGH_ROWS = 20


def objections(
    frame: pd.DataFrame, categorical: Collection[str] = (), *, in_file: bool = False
) -> dict[str, str]:
    """The columns that are no covariates by default, each with a reason that continues "It ...".

    Those that the user has called `categorical` are taken at their word, whatever their cells hold.
    """
    reasons = {
        name: _of_name(frame, name, in_file)
        or (name not in categorical and _of_cells(frame[name], words_of(name)))
        for name in frame.columns
    }
    return {name: reason for name, reason in reasons.items() if reason}


def names_subject(name: str) -> bool:
    """Whether a name says that its column tells whose row it is."""
    return bool(_SUBJECT.fullmatch(words_of(name)))


def leave_out(reasons: Mapping[str, str], remedy: str = "list it in data.covariates") -> None:
    """Say that some columns are not among the default covariates. Each reason continues "It ..."."""
    for name, reason in reasons.items():
        message = f"Column {quote(name)} {reason}, so it is not a covariate. To use it, {remedy}."
        notify("column_left_out", message)


def _of_name(frame: pd.DataFrame, name: str, in_file: bool) -> str | None:
    column = frame[name]
    words = words_of(name)
    if _UNNAMED.fullmatch(name):
        return "has no name"
    if words == "fold":
        return "looks like the folds of a cross-validation"
    if words in ("time", "event", "entry", "upper") or name in _STATA:
        return "is named like a part of the outcome"
    if _ID_NAME.fullmatch(words) or (_ID_HINT.fullmatch(words) and _all_different(column)):
        return "looks like an identifier"
    if in_file and name == frame.columns[0] and _COUNTER.fullmatch(words) and _counts_rows(column):
        return "counts the rows"
    return None


def _of_cells(column: pd.Series, words: str) -> str | None:
    few = f"is filled in fewer than {FEWEST_SUBJECTS} rows" if len(column) >= _ENOUGH_ROWS else None
    typed = isinstance(column.dtype, pd.CategoricalDtype)
    if not typed and is_dated(column):
        return "holds dates"
    if holds_numbers(column):
        if _numbers_records(column, words):
            return "looks like a record number"
        if _serial_dates(column, words):
            return "holds a sheet's date numbers"
        return few if 0 < column.count() < FEWEST_SUBJECTS else None
    codes, texts = spellings(column)
    if (filled := (codes >= 0).sum()) < FEWEST_SUBJECTS and (few or not filled):
        return few if filled else None
    if (
        matches(texts[:1000], MEASUREMENT).mean() >= 0.5
        or 2 * len(with_known_units(texts[:100].to_pylist())) >= len(texts[:100])
        or not to_quantities(pd.Series(texts[:1000].to_pandas()))[1].any()
    ):
        return None
    if not typed and filled >= _ENOUGH_ROWS and len(texts) > 0.9 * filled:
        return "has different text in nearly every row, like an identifier"
    return personal_text(words, texts, np.bincount(codes + 1, minlength=len(texts) + 1)[1:], len(column))


def _all_different(column: pd.Series) -> bool:
    values, _ = to_numbers(column)
    return len(column) > 2 and column.is_unique and not (np.nan_to_num(values, posinf=0, neginf=0) % 1).any()


def _numbers_records(column: pd.Series, words: str) -> bool:
    """Whole numbers that hardly repeat, and are named like a record's or are long and of one length."""
    values = to_numbers(column.iloc[:5000])[0]
    values = values[np.isfinite(values)]
    if len(values) < _ENOUGH_ROWS or values.min() < 0 or (values % 1).any():
        return False
    one_length = len(str(int(values.min()))) == len(str(int(values.max())))
    distinct = len(np.unique(values)) / len(values)
    if _RECORD.fullmatch(words):
        return distinct > 0.9 or (distinct > 0.3 and one_length and values.min() >= 10_000)
    rows = column.index.max() if column.index.dtype.kind == "i" else 0  # a sample keeps its numbers
    dense = np.ptp(values) < 2 * max(len(column), rows)
    if _NUMBER_OF.fullmatch(words):
        return distinct > 0.98 and (dense or (one_length and values.min() >= 10_000) or values.min() >= 1e6)
    return distinct == 1 and one_length and values.min() >= (10_000 if dense else 1e8)


def _serial_dates(column: pd.Series, words: str) -> bool:
    """Days since 1900: those of this century, or of any life under the name of a date."""
    values = to_numbers(column.iloc[:5000])[0]
    values = values[np.isfinite(values)]
    named = _DATE_NAME.search(words)
    if len(np.unique(values)) < _ENOUGH_ROWS or (not named and (values % 1).any()):
        return False
    return bool(
        values.min() >= (3_000 if named else 36_000)
        and 20_000 < values.max() <= (55_000 if named else 48_000)
    )


def _counts_rows(column: pd.Series) -> bool:
    values, _ = to_numbers(column)
    return len(values) > 2 and any(np.array_equal(values, column.index + first) for first in (0, 1))
