"""Checks of new rows against what a model was trained on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskrace.data.columns import counted, find_column, quote
from riskrace.data.design.covariates import Numeric
from riskrace.data.design.terms import Terms
from riskrace.data.questions import Question
from riskrace.data.units import to_quantities
from riskrace.notices import notify

#: Fewer rows than this may be a few chosen subjects.
_COHORT = 10


def _numbers(terms: Terms, rows: pd.DataFrame) -> Iterator[tuple[Numeric, np.ndarray]]:
    for one in terms.covariates:
        if isinstance(one, Numeric) and one.possible and (name := find_column(rows, one.column)):
            yield one, to_quantities(rows[name])[0]


def other_ranges(terms: Terms, rows: pd.DataFrame) -> Iterator[Question]:
    """Covariates whose middle lies outside the training range, and at least twice as high or low."""
    for one, values in _numbers(terms, rows) if len(rows) >= _COHORT else ():
        values, (low, middle, high) = values[np.isfinite(values)][:: len(values) // 10_000 + 1], one.central
        if len(values) < _COHORT or not np.ptp(values):
            continue
        own = np.median(values)
        scaled = low > 0 and own > 0 and (own > max(high, 2 * middle) or own < min(low, middle / 2))
        if (scaled and len(np.unique(values)) >= 5) or not one.possible[0] <= own <= one.possible[1]:
            yield Question(
                "other_range",
                f"Column {quote(one.column)} has a median of {own:.4g}, and in training ran mostly from "
                f"{low:.4g} to {high:.4g}.",
                {"it is in another unit or code": "convert it"},
                "the subjects are that different",
            )


def impossible(terms: Terms, rows: pd.DataFrame) -> np.ndarray:
    """Which rows have a number that cannot be of the training rows' kind, such as an age of 650."""
    found = np.zeros(len(rows), bool)
    for one, values in _numbers(terms, rows):
        if (far := (values < one.possible[0]) | (values > one.possible[1])).any():
            found |= far
            notify(
                "impossible_value",
                f"Column {quote(one.column)} has {counted(far.sum(), 'value')} far beyond its training "
                f"range, mostly {one.central[0]:.4g} to {one.central[2]:.4g}. Those rows get no prediction.",
                far.sum(),
                "warning",
            )
    return found
