"""Curves of subjects and of populations, as they are and with another value of a covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskrace.curves import Band, Curves, central
from riskrace.data.columns import find_column
from riskrace.data.design.matrix import Design
from riskrace.errors import InputError
from riskrace.intervals import Intervals
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.frames import tidy


def _pooled(
    model: Predictor, paths: Paths, times: np.ndarray, kind: str, max_draws: int | None
) -> tuple[Curves | None, Curves | None]:
    """The draws and the point curves of some subjects, taken as one population."""
    if not len(paths):
        raise InputError("X has no rows to average over.")
    return model.source(paths, kind, max_draws).pooled(times)


def mean_band(
    model: Predictor, paths: Paths, times: np.ndarray, kind: str, level: float, max_draws: int | None
) -> Band:
    """One kind of curve of some subjects, taken as one population."""
    intervals = model.intervals(level)
    band = intervals.of_curves(*_pooled(model, paths, times, kind, max_draws), kind)
    return intervals.vetted(band, times, paths.landmarks.min())


def compared(
    intervals: Intervals, units: float, draws: Any, centre: Any, times: np.ndarray, start: float
) -> list[tuple[Band, np.ndarray | None]]:
    """The difference of a pair of risks with its draws, and their ratio with the draws of its log."""
    found, intervals = [], intervals.with_units(units)
    for kind, combine, scale in (("difference", np.subtract, np.positive), ("ratio", np.divide, np.log)):
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = None if draws is None else combine(*draws)
            band = intervals.band(combine(*centre) + (0 if units else np.nan), spread, kind)
            found.append((intervals.vetted(band, times, start), None if spread is None else scale(spread)))
    return found


def units_between(model: Predictor, one: Design, other: Design) -> float:
    """The effective units behind a comparison of two rows."""
    first, second = (model.terms.expanded(model.terms.typical(row)).matrix[0] for row in (one, other))
    return model.units_behind(first - second)


def with_values(model: Predictor, X: Any, column: str, values: Sequence[Any]) -> list[Design]:
    """A population's design with each value for a covariate. Gaps are filled from the real values."""
    tables = [_with_value(model, X, column, value) for value in values]
    designs = [model.terms.design(rows) for rows in tables]
    if designs[0].gaps is None:
        return designs
    real = model.terms.design(X) if find_column(model.terms.rows(X), column) else designs[0]
    complete = model.terms.completed(real)
    return [model.terms.what_if(tables[0], complete, column, value) for value in values]


def _with_value(model: Predictor, X: Any, column: str, value: Any) -> pd.DataFrame:
    """Raw rows that all have one value for a covariate."""
    model.terms.is_numeric(column)  # refuses a column that the model lacks
    if pd.api.types.is_list_like(value):
        raise InputError(f"Each value of '{column}' must be one number or one category.")
    rows = model.terms.rows(X).copy(deep=False)
    rows[find_column(rows, column) or column] = value
    return rows


def contrast(
    model: Predictor, sides: list[Paths], times: np.ndarray, level: float, max_draws: int | None
) -> pd.DataFrame:
    """The mean risks of two populations, their difference and their ratio."""
    first, second = (_pooled(model, paths, times, "cif", max_draws) for paths in sides)
    one, other = (
        np.where(times > model.reach, np.nan, central(point or draws, "cif"))
        for draws, point in (first, second)
    )
    draws = first[0] and second[0] and (first[0].cif, second[0].cif)
    units = units_between(model, sides[0].design[:1], sides[1].design[:1])
    (difference, _), (ratio, _) = compared(
        model.intervals(level), units, draws, (one, other), times, sides[0].landmarks.min()
    )
    table = tidy(difference, "difference", model.causes, times).drop(columns="row")
    table.insert(2, "cif", one.ravel())
    table.insert(3, "reference_cif", other.ravel())
    table[["ratio", "ratio_lower", "ratio_upper"]] = np.reshape(ratio, (3, -1)).T
    return table


def along(model: Predictor, row: Any, column: str, values: Any) -> tuple[Paths, np.ndarray]:
    """One subject, by default the typical one, with each of `values` for a covariate; and those values."""
    values = model.terms.grid(column) if values is None else values
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    row = model.terms.rows(model.terms.typical_row() if row is None else row)
    if len(row) != 1 or not values:
        raise InputError("predict_effect needs exactly one row, and at least one value.")
    rows = pd.concat([_with_value(model, row, column, value) for value in values], ignore_index=True)
    return model.paths(rows), pd.Series(values).to_numpy()
