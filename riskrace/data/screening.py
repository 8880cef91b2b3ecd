"""Columns that are no covariates unless the user asks for them: identifiers, dates, folds and outcomes."""

import re

import numpy as np
import pandas as pd

from riskrace.data.cells import MEASUREMENT, holds_dates, holds_numbers, matches, spellings, to_numbers
from riskrace.data.columns import quote
from riskrace.notices import notify

_UNNAMED = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__", re.IGNORECASE)
_THING = r"(patient|pat|pt|subject|subj|participant|person|case|record|sample|study|row|obs|unit|serial)"
#: Names, in lower-case words, that say "identifier" whatever the cells are.
_ID_NAME = re.compile(rf"id|identifier|u?subjid|[ug]uid|mrn|ssn|{_THING} ?id")
#: Names that do so if no value repeats.
_ID_HINT = re.compile(rf"{_THING}( ?(no|nr|num|number|code|names?))?|(.* )?id( .*)?|[pe]id|seqn|no|nr|name")
#: Names of a counter, which do so if the cells count the rows.
_COUNTER = re.compile(r"index|idx|level 0|number|num|x|v1|n|")
#: Fewer rows than this may well have a different category each.
_ENOUGH_ROWS = 20


def screen(frame: pd.DataFrame) -> list[str]:
    """The columns that can serve as covariates by default, with a notice for each of the others."""
    reasons = {name: _objection(frame, name) for name in frame.columns}
    for name, reason in reasons.items():
        if reason:
            leave_out(frame, name, reason)
    return [name for name, reason in reasons.items() if not reason]


def leave_out(frame: pd.DataFrame, name: str, reason: str) -> None:
    """Say that a column is not among the default covariates. `reason` continues "It ..."."""
    remedy = "list it in data.covariates" if "source" in frame.attrs else "set X.attrs['screened'] = True"
    notify(
        "column_left_out", f"Column {quote(name)} {reason}, so it is not a covariate. To use it, {remedy}."
    )


def _objection(frame: pd.DataFrame, name: str) -> str | None:
    column = frame[name]
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if _UNNAMED.fullmatch(name):
        return "has no name"
    if words == "fold":
        return "looks like the folds of a cross-validation"
    if words in ("time", "event", "entry", "upper"):
        return "is named like a part of the outcome"
    if _ID_NAME.fullmatch(words) or (_ID_HINT.fullmatch(words) and _all_different(column)):
        return "looks like an identifier"
    in_file = "source" in frame.attrs and name == frame.columns[0]
    if in_file and _COUNTER.fullmatch(words) and _counts_rows(column):
        return "counts the rows"
    if holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if holds_dates(column):
        return "holds dates"
    codes, texts = spellings(column)
    filled = (codes >= 0).sum()
    if (
        filled >= _ENOUGH_ROWS
        and len(texts) > 0.9 * filled
        and matches(texts[:1000], MEASUREMENT).mean() < 0.5
    ):
        return "has different text in nearly every row, like an identifier"
    return None


def _all_different(column: pd.Series) -> bool:
    values, _ = to_numbers(column)
    return len(column) > 2 and column.is_unique and not (np.nan_to_num(values, posinf=0, neginf=0) % 1).any()


def _counts_rows(column: pd.Series) -> bool:
    values, _ = to_numbers(column)
    return (
        len(values) > 2 and values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))
    )
