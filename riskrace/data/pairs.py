"""Covariates and outcomes that come apart, as the ``X`` and ``y`` of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.checks.layout import review
from riskrace.data.checks.screening import leave_out, objections
from riskrace.data.columns import quote
from riskrace.data.design.terms import paired_frame
from riskrace.data.outcomes.validation import outcome_columns, validate_outcomes
from riskrace.data.table import Table
from riskrace.errors import InputError
from riskrace.notices import notify


def read_pair(X: Any, y: Any, *, censored: Any = 0, causes: Any = None, sample_weight: Any = None) -> Table:
    """The covariates and the validated outcomes, with the warnings that a file would get."""
    columns, spare = outcome_columns(y, censored)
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
    _check_order(X, y)
    spare = spare.drop(columns=[name for name in spare.columns if name in frame.columns])
    others = pd.concat([frame.reset_index(drop=True), spare.reset_index(drop=True)], axis=1)
    data, chosen = {"censored": censored, "causes": causes}, screened(frame)
    if frame.attrs.get("screened"):
        data |= {"covariates": list(frame.columns), "missing": False}
    for name, leak in review(columns, outcomes, others, list(chosen), data).items():
        notify(
            "possible_leak",
            f"Column {quote(name)} {leak.reason}, so the model may be told the answer. Drop it from X, "
            "or set X.attrs['screened'] = True if it was known when follow-up began.",
            level="warning",
        )
    return Table(chosen, columns.set_axis(frame.index), outcomes, None, "y", inputs=tuple(frame.columns))


def screened(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that are covariates by default: all, if the user has set ``attrs["screened"]``."""
    reasons = {} if frame.attrs.get("screened") else objections(frame)
    leave_out(reasons, "set X.attrs['screened'] = True")
    return frame.drop(columns=list(reasons)) if reasons else frame


def _check_order(X: Any, y: Any) -> None:
    parts = y.values() if isinstance(y, Mapping) else [y]
    indexes = [part.index for part in (X, *parts) if isinstance(part, pd.DataFrame | pd.Series)]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and index.isin(indexes[0]).all() and indexes[0].isin(index).all():
            notify(
                "index_order",
                "X and y have the same index in another order, but rows are paired by position. To pair "
                "them by index, pass X.loc[y.index]; if the positions are right, reset the index of both.",
                level="warning",
            )
