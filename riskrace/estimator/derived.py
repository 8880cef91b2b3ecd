"""What follows from any model's curves: event times, time lost and contrasts.

A `source` gives the curves and the incidences of some `paths`, and `grid` is from `event_times.time_grid`.
"""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from riskrace.curves import Band, Curves, banded, reduce_draws
from riskrace.data.cells import fold, label_key, recode, spellings, to_numbers
from riskrace.data.columns import find_column
from riskrace.data.encoding import CovariateEncoder
from riskrace.errors import InputError, check_number
from riskrace.estimator import event_times
from riskrace.estimator.blocks import CurveSource
from riskrace.estimator.frames import row_labels, tidy
from riskrace.estimator.paths import Paths
from riskrace.notices import collect_notices


def quantiles(
    source: CurveSource, paths: Paths, grid: np.ndarray, probabilities: Any, level: float
) -> pd.DataFrame:
    """The time by which any event has happened with each probability."""
    shares = _probabilities(probabilities)
    targets, landmarks, result = shares[None, None], paths.landmarks, np.empty((3, len(paths), len(shares)))
    for rows, _, draws, point in source.blocks(grid, whole=True):
        knots = np.maximum(grid, landmarks[rows, None])
        laws = [event_times.any_event(curves) for curves in (point, draws) if curves]
        estimate = event_times.invert(knots, laws[0].mean(axis=1, keepdims=True), targets)[0][0]
        spread = event_times.invert(knots, laws[-1], targets)[0] if draws else None
        result[:, rows] = banded(estimate, spread, level)
    columns = row_labels(len(paths), len(shares), paths.ids) | {"probability": np.tile(shares, len(paths))}
    return pd.DataFrame(columns | dict(zip(("time", "lower", "upper"), result.reshape(3, -1), strict=True)))


def sampled_events(
    source: CurveSource,
    paths: Paths,
    grid: np.ndarray,
    labels: Sequence[Any],
    size: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`size` event times and causes for each subject, from the source's draws in turn."""
    times, causes = np.empty((len(paths), size)), np.empty((len(paths), size), np.int16)
    landmarks, rounds = paths.landmarks, -(-size // max(source.n_draws, 1))
    for rows, _, draws, point in source.blocks(grid, whole=True):
        curves = draws or point
        assert curves is not None
        n_draws, n_rows = curves.cif.shape[:2]
        uniforms = rng.random((n_rows, 2, rounds, n_draws)).transpose(1, 3, 0, 2)
        knots = np.maximum(grid, landmarks[rows, None])
        drawn, after = event_times.invert(knots, event_times.any_event(curves), uniforms[0])
        picked = np.where(np.isinf(drawn), -1, event_times.pick_causes(curves.cif, after, uniforms[1]))
        times[rows], causes[rows] = (
            part.transpose(1, 2, 0).reshape(n_rows, -1)[:, :size] for part in (drawn, picked)
        )
    table = pd.DataFrame(row_labels(len(paths), size, paths.ids))
    table["sample"], table["time"] = np.tile(np.arange(size), len(paths)), times.ravel()
    return table.assign(cause=pd.Categorical.from_codes(causes.ravel(), categories=list(labels)))


def time_lost(source: CurveSource, paths: Paths, grid: np.ndarray, times: np.ndarray, level: float) -> Band:
    """The area under each cumulative incidence up to each time."""
    grid = np.append(0, grid[grid < times.max()])
    needed = np.union1d(grid, times)
    on_grid, horizons = np.searchsorted(needed, grid), np.searchsorted(needed, times)
    landmarks, result = paths.landmarks, np.empty((3, len(paths), source.n_causes, len(times)))
    for rows, _, *both in source.blocks(needed, whole=True):
        own = np.maximum(needed, landmarks[rows, None])
        result[:, rows] = reduce_draws(partial(event_times.areas, own, on_grid, horizons), both, level)
    return Band(*result)


def with_values(
    encoder: CovariateEncoder, design: np.ndarray, column: str, values: Sequence[Any]
) -> list[np.ndarray]:
    """Copies of a design in which every row has one of `values` for a covariate."""
    encoder.is_numeric(column)  # refuses a column that the model lacks
    name = next(name for name in encoder.columns if fold(name) == fold(column))
    if any(map(pd.api.types.is_list_like, values)):
        raise InputError(f"Each value of '{name}' must be one number or one category.")
    own = np.array([feature.column == name for feature in encoder.features], bool)
    return [
        np.where(own, encoded, design) for encoded in encoder.transform(encoder.typical_rows({name: values}))
    ]


def contrast(
    first: Sequence[Curves | None], second: Sequence[Curves | None], level: float
) -> tuple[np.ndarray, np.ndarray, Band, Band]:
    """Two risks, their difference and their ratio, from the draws and the point curves of each."""
    one, other = (reduce_draws(attrgetter("cif"), side, level).estimate for side in (first, second))
    draws = first[0] and second[0] and (first[0].cif, second[0].cif)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = banded(one / other, draws[0] / draws[1] if draws else None, level)
    return one, other, banded(one - other, draws[0] - draws[1] if draws else None, level), ratio


def contrast_table(
    first: Sequence[Curves | None],
    second: Sequence[Curves | None],
    causes: Sequence[Any],
    times: np.ndarray,
    level: float,
) -> pd.DataFrame:
    """`contrast` with a line for each cause and time."""
    risk, reference, difference, ratio = contrast(first, second, level)
    table = tidy(difference, "difference", causes, times).drop(columns="row")
    table.insert(2, "cif", risk.ravel())
    table.insert(3, "reference_cif", reference.ravel())
    table[["ratio", "ratio_lower", "ratio_upper"]] = np.reshape(ratio, (3, -1)).T
    return table


def _probabilities(values: Any) -> np.ndarray:
    shares = list(values) if pd.api.types.is_list_like(values) else [values]
    for share in shares or [values]:
        check_number("Each of probabilities", share, below=1)
    return np.array(shares, np.float64)


def plain_encoder(frame: pd.DataFrame) -> CovariateEncoder:
    """An encoder that knows the kind and the categories of every column."""
    frame = frame.copy(deep=False)
    frame.attrs = {**frame.attrs, "screened": True}
    with collect_notices():
        return CovariateEncoder.learn(frame, standardise=False)


def read_column(encoder: CovariateEncoder, frame: pd.DataFrame, column: str) -> pd.Series:
    """A covariate's values as the encoder reads them: numbers, or categories in their order."""
    cells = frame[find_column(frame, column)]
    if encoder.is_numeric(column):
        return pd.Series(to_numbers(cells)[0])
    levels = encoder.grid(column)
    positions = {label_key(level): position for position, level in enumerate(levels)}
    codes, texts = spellings(cells)
    codes = recode(codes, texts.to_pylist(), lambda key: positions.get(key, -1), -1)
    return pd.Series(pd.Categorical.from_codes(codes, levels))
