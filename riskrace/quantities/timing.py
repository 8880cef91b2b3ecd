"""When events come: their quantiles, draws of them, and the time that they take away."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from riskrace.curves import Band, Curves
from riskrace.data.columns import listing
from riskrace.data.labels import positions
from riskrace.errors import InputError, check_number
from riskrace.intervals import Intervals, critical
from riskrace.notices import notify
from riskrace.prediction.horizons import notify_beyond
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import EARLIEST_RATE, Predictor
from riskrace.quantities import event_times
from riskrace.quantities.frames import row_labels


def quantiles(
    model: Predictor,
    paths: Paths,
    probabilities: Any,
    level: float,
    max_draws: int | None,
    causes: Any = None,
) -> pd.DataFrame:
    """The time by which any event has happened with each probability, if only some `causes` were at work."""
    shares, source, grid = (
        _probabilities(probabilities),
        model.source(paths, "incidence", max_draws),
        _grid(model),
    )
    targets, landmarks, result = shares[None, None], paths.landmarks, np.empty((3, len(paths), len(shares)))
    intervals = model.intervals(level)
    acting = None if causes is None else _places(model, causes)
    for rows, _, draws, point in source.blocks(grid, whole=True):
        if acting is not None:
            draws, point = (one and event_times.alone(one, acting) for one in (draws, point))
        knots = np.maximum(grid, landmarks[rows, None])
        laws = [event_times.any_event(curves) for curves in (point, draws) if curves]
        estimate = event_times.invert(knots, laws[0].mean(axis=1, keepdims=True), targets)[0][0]
        if intervals.linear and draws:
            early, late = (
                event_times.invert(knots, law, targets)[0][0] for law in _ends(intervals, draws, point)
            )
            result[:, rows] = estimate, np.minimum(early, estimate), np.maximum(late, estimate)
        else:
            spread = event_times.invert(knots, laws[-1], targets)[0] if draws else None
            result[:, rows] = intervals.band(estimate, spread, "time")
    result[1:] += 0 * critical(level, intervals.units[0])
    notify_beyond(result[0].ravel(), model.last_time)
    columns = row_labels(len(paths), len(shares), paths.ids) | {"probability": np.tile(shares, len(paths))}
    return pd.DataFrame(columns | dict(zip(("time", "lower", "upper"), result.reshape(3, -1), strict=True)))


def _places(model: Predictor, causes: Any) -> list[int]:
    places = positions(list(causes) if pd.api.types.is_list_like(causes) else [causes], model.causes)
    if not places or min(places) < 0:
        raise InputError(f"causes must list some of {listing(model.causes)}, not {causes!r}.")
    notify(
        "independent_causes",
        "These times assume that, given the covariates, removing a cause leaves the hazards of the others as "
        "they are. The data cannot check that.",
    )
    return sorted(set(places))


def remaining_life(model: Predictor, paths: Paths, level: float, max_draws: int | None) -> pd.DataFrame:
    """The expected time from each subject's landmark to its event. It is inf if that may never come."""
    if np.isfinite(model.reach):
        raise InputError(
            "This model says nothing after follow-up, so it has no mean life. Use model=weibull."
        )
    source, waits = model.source(replace(paths, ahead=True), "cif", max_draws), np.append(0, _grid(model))
    result, intervals = np.empty((3, len(paths))), model.intervals(level)

    def area(curves: Curves | None) -> np.ndarray | None:
        """With a hazard that is constant within each cell."""
        if curves is None:
            return None
        left = np.asarray(curves.survival, np.float64).clip(1e-300)
        falls = np.maximum(-np.diff(np.log(left)), 1e-12)
        total = (left[..., :-1] * -np.expm1(-falls) / falls) @ np.diff(waits)
        return np.where(left[..., -1] * waits[-1] > 0.01 * total, np.inf, total)

    for rows, _, draws, point in source.blocks(waits, whole=True):
        with np.errstate(invalid="ignore"):
            result[:, rows] = intervals.of_values(area(draws), area(point), "time")
    columns = row_labels(len(paths), 1, paths.ids) | {"age": paths.landmarks}
    return pd.DataFrame(columns | dict(zip(("remaining", "lower", "upper"), result, strict=True)))


def _ends(intervals: Intervals, draws: Curves, point: Curves | None) -> list[np.ndarray]:
    """The ends of the band of survival, as laws. Their quantiles are Brookmeyer and Crowley's bounds."""
    ends = (np.minimum.accumulate(end, axis=-1) for end in intervals.of_curves(draws, point, "survival")[1:])
    return [np.stack([1 - left, left, np.nan * left]).swapaxes(1, 2) for left in ends]


def sampled_events(model: Predictor, paths: Paths, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """`size` event times and causes for each subject, from random draws in turn."""
    source, grid = model.source_of(paths, "incidence", rng.permutation(model.fit.draws)[:size]), _grid(model)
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
    return table.assign(cause=pd.Categorical.from_codes(causes.ravel(), categories=list(model.causes)))


def time_lost(model: Predictor, paths: Paths, times: np.ndarray, level: float, max_draws: int | None) -> Band:
    """The area under each cumulative incidence up to each time."""
    source, grid = model.source(paths, "incidence", max_draws), _grid(model)
    grid, intervals = np.append(0, grid[grid < times.max()]), model.intervals(level)
    needed = np.union1d(grid, times)
    on_grid, horizons = np.searchsorted(needed, grid), np.searchsorted(needed, times)
    landmarks, result = paths.landmarks, np.empty((3, len(paths), source.n_causes, len(times)))
    for rows, _, *both in source.blocks(needed, whole=True):
        own = np.maximum(needed, landmarks[rows, None])
        draws, point = (one and event_times.areas(own, on_grid, horizons, one) for one in both)
        result[:, rows] = intervals.of_values(draws, point, "time_lost")
    return intervals.vetted(Band(*np.minimum(result, times)), times, landmarks)


def _grid(model: Predictor) -> np.ndarray:
    earliest = EARLIEST_RATE * float(np.median(model.default_times))
    return event_times.time_grid(earliest, model.default_times, model.last_time)


def _probabilities(values: Any) -> np.ndarray:
    shares = list(values) if pd.api.types.is_list_like(values) else [values]
    for share in shares or [values]:
        check_number("Each of probabilities", share, below=1)
    return np.array(shares, np.float64)
