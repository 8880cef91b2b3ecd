"""A paper's first table: who was studied, and what happened to them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from riskrace.analysis.groups import MISSING, read_groups
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.data.design.terms import Terms, paired_frame
from riskrace.data.outcomes.weights import repeated_quantiles
from riskrace.metrics.inputs import as_outcomes
from riskrace.metrics.life_table import exit_times, first_rows, row_counts, subject_rows
from riskrace.privacy import FEWEST_SUBJECTS

EVERYBODY, SUBJECTS, OUTCOME, FOLLOW_UP = "(all)", "(subjects)", "(outcome)", "(follow-up)"
NO_EVENT, UNKNOWN = "(censored)", "(unknown cause)"
#: A number with no more values than this, such as a stage, is shown as categories are.
FEW_VALUES = 4
_COLUMNS = ["group", "variable", "level", "subjects", "share", "lower_quartile", "median", "upper_quartile"]


def describe_cohort(
    X: Any, y: Any, groups: Any = None, *, censored: Any = 0, causes: Any = None
) -> pd.DataFrame:
    """The outcomes, follow-up and covariates of all subjects, and of each of their `groups`.

    A subject counts once, with the covariates of its earliest row. The quartiles of follow-up are
    reverse Kaplan-Meier estimates. Counts are honoured, and sampling weights
    are not: the table describes the sample. The other arguments are those of `incidence_by_group`.

    Nobody is described alone. A group of fewer than five is only counted, and fewer than five numbers have no
    quartiles. If such groups hold fewer than five in all, ``(all)`` counts but does not describe them, since
    a subtraction would.

    Returns
    -------
    DataFrame
        Columns ``group``, ``variable``, ``level``, ``subjects``, their ``share`` of the group and, for a
        number, ``lower_quartile``, ``median`` and ``upper_quartile``. Names that are not the user's, such as
        ``(all)`` and ``(missing)``, stand in brackets.
    """
    outcomes = as_outcomes(y, censored, causes)
    frame, used, first = paired_frame(X, len(outcomes)), outcomes.used, first_rows(outcomes)
    rows = subject_rows(outcomes)
    last = np.full(len(outcomes), CENSORED)
    ended = used & (outcomes.cause != CENSORED)
    last[first[ended]] = outcomes.cause[ended]
    unknown = [UNKNOWN] * int((last == UNKNOWN_CAUSE).any())
    codes = np.select(
        [last > 0, last == CENSORED], [last - 1, len(outcomes.causes)], len(outcomes.causes) + 1
    )
    spans = np.bincount(first[used], (exit_times(outcomes) - outcomes.entry)[used])[rows]
    variables = {
        OUTCOME: pd.Series(pd.Categorical.from_codes(codes[rows], [*outcomes.causes, NO_EVENT, *unknown])),
        FOLLOW_UP: pd.Series(spans),
    }
    encoder = Terms.plain(frame := frame.iloc[rows])
    for column in encoder.columns:
        values = encoder.read(frame, column)
        if encoder.is_numeric(column) and len(encoder.grid(column)) <= FEW_VALUES:
            values = values.astype("category").cat.rename_categories("{:.12g}".format)
        variables[column] = values

    count = row_counts(outcomes)[rows]
    members = {EVERYBODY: np.ones(len(rows), bool)}
    if groups is not None:
        groups = read_groups(groups, outcomes).iloc[rows]
        members |= {name: (groups == name).to_numpy() for name in groups.cat.categories}
    small = [own for own in members.values() if count[own].sum() < FEWEST_SUBJECTS]
    hidden = np.any([np.zeros(len(rows), bool), *small], axis=0)
    described = ~hidden | (count[hidden].sum() >= FEWEST_SUBJECTS)
    lines = []
    for group, own in members.items():
        lines.append((group, SUBJECTS, None, count[own].sum(), 1.0, *[np.nan] * 3))
        if (total := count[own & described].sum()) >= FEWEST_SUBJECTS:
            for name, values in variables.items():
                for level, size, *quartiles in _describe(values, own & described, count):
                    if name == FOLLOW_UP:
                        quartiles = _reverse_kaplan_meier(
                            *(part[own & described] for part in (spans, last[rows], count))
                        )
                    lines.append((group, name, level, size, size / total, *(quartiles or [np.nan] * 3)))
    table = pd.DataFrame(lines, columns=_COLUMNS, dtype=object)  # a cause keeps its type beside None
    return table.astype({"subjects": np.int64} | dict.fromkeys(_COLUMNS[4:], float))


def _describe(values: pd.Series, own: np.ndarray, count: np.ndarray) -> Iterator[tuple[Any, ...]]:
    missing = values.isna().to_numpy()
    known = own & ~missing
    if isinstance(values.dtype, pd.CategoricalDtype):
        sizes = np.bincount(values.cat.codes[known], count[known], len(values.cat.categories))
        yield from zip(values.cat.categories, sizes, strict=True)
    elif 0 < count[known].sum() < FEWEST_SUBJECTS:
        yield None, count[known].sum()
    elif known.any():
        numbers, sizes = values.to_numpy()[known], count[known]
        if np.ptp(sizes):
            sizes = sizes[np.argsort(numbers)]
        yield None, sizes.sum(), *repeated_quantiles(np.sort(numbers), sizes, [0.25, 0.5, 0.75])
    if missing.any():
        yield MISSING, count[own & missing].sum()


def _reverse_kaplan_meier(spans: np.ndarray, cause: np.ndarray, count: np.ndarray) -> list[float]:
    """The quartiles of the time to censoring, which an event hides. One that is not reached is NaN."""
    times, place = np.unique(spans, return_inverse=True)
    at_risk = np.bincount(place, count)[::-1].cumsum()[::-1]
    left = np.cumprod(1 - np.bincount(place, count * (cause == CENSORED)) / np.maximum(at_risk, 1))
    ends = np.append(times, np.nan)
    reached = [
        [np.searchsorted(-left, -share + slack) for slack in (-1e-9, 1e-9)] for share in (0.75, 0.5, 0.25)
    ]
    return [float(ends[at] if after == len(times) else (ends[at] + ends[after]) / 2) for at, after in reached]
