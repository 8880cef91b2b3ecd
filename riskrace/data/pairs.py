"""Covariates and outcomes that come apart, as the ``X`` and ``y`` of a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.checks.layout import Layout
from riskrace.data.checks.review import review
from riskrace.data.checks.screening import leave_out, objections
from riskrace.data.columns import quote
from riskrace.data.design.terms import paired_frame
from riskrace.data.grammar import has_dot, named_columns
from riskrace.data.outcomes.periods import Histories
from riskrace.data.outcomes.roles import read_as_codes
from riskrace.data.outcomes.validation import outcome_columns, validate_outcomes
from riskrace.data.questions import Question, accepted
from riskrace.data.table import Table
from riskrace.errors import InputError
from riskrace.notices import notify

_SCREENED = "set X.attrs['screened'] = True"
#: What that accepts.
_OF_X = ("codes_as_numbers", "two_spellings", "immortal_time", "mixed_units")


def read_pair(
    X: Any,
    y: Any,
    *,
    censored: Any = 0,
    causes: Any = None,
    sample_weight: Any = None,
    accept: Any = None,
    formula: str | None = None,
) -> Table:
    """The covariates and the validated outcomes, read and checked as a file would be."""
    columns, plain, roles = outcome_columns(y, censored)
    if "weight" in columns and (name := columns.attrs["names"]["weight"]) in list(getattr(X, "columns", ())):
        notify(
            "column_not_used", f"Column {quote(name)} is in X too, so it is a covariate and weights no row."
        )
        del columns["weight"]
    if sample_weight is not None:
        if "weight" in columns or np.shape(sample_weight) != (len(columns),):
            raise InputError(
                "sample_weight needs one number for each row of y, and a y with no column weight."
            )
        columns["weight"] = np.asarray(sample_weight)
        columns.attrs["names"] = columns.attrs["names"] | {"weight": "sample_weight"}
    outcomes = validate_outcomes(columns, censored=censored, causes=causes)
    frame = paired_frame(X, len(outcomes))
    named = named_columns(formula, list(frame.columns))
    roles, data = (
        replace(roles, named=tuple(named)),
        {"censored": censored, "causes": causes, "accept": accepted(accept)},
    )
    chosen = screened(frame, named) if formula is None or has_dot(formula) else frame[named]
    if frame.attrs.get("screened"):
        data |= {"covariates": list(frame.columns), "missing": False, "accept": [*data["accept"], *_OF_X]}
    chosen = chosen.astype(
        dict.fromkeys(read_as_codes(chosen, chosen.columns.difference(named), data), "category")
    )
    if "time_varying" in outcomes.kinds:
        rows = Histories.of(outcomes.subject, outcomes.time)
        chosen = rows.carried(chosen, rows.at_baseline(chosen, chosen.columns))
    spare = [name for name in roles.others(plain).columns if name not in frame.columns]
    parts = chosen, frame.drop(columns=chosen.columns), plain[spare]
    others = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    leaks = review(Layout(plain, roles, columns, outcomes, others, list(chosen), data), _check_order(X, y))
    leave_out(leaks, _SCREENED)
    chosen = chosen.drop(columns=list(leaks))
    return Table(chosen, columns.set_axis(frame.index), outcomes, None, "y", inputs=tuple(frame.columns))


def screened(frame: pd.DataFrame, named: Sequence[str] = ()) -> pd.DataFrame:
    """The columns that are covariates by default: all, if the user has set ``attrs["screened"]``."""
    reasons = {} if frame.attrs.get("screened") else objections(frame.drop(columns=list(named)))
    leave_out(reasons, _SCREENED)
    return frame.drop(columns=list(reasons)) if reasons else frame


def _check_order(X: Any, y: Any) -> Iterator[Question]:
    parts = y.values() if isinstance(y, Mapping) else [y]
    indexes = [part.index for part in (X, *parts) if isinstance(part, pd.DataFrame | pd.Series)]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and index.isin(indexes[0]).all() and indexes[0].isin(index).all():
            seen = "X and y have the same index in another order."
            yield Question(
                "index_order", seen, {"rows go by index": "pass X.loc[y.index]"}, "they go by position"
            )
            return
