"""What follows from any model's curves: event times, time lost, contrasts and the effect of a covariate."""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from riskrace import event_times
from riskrace.curves import Band, Curves, banded, reduce_draws, row_labels, tidy
from riskrace.data.cells import fold
from riskrace.errors import InputError, check_integer, check_number
from riskrace.paths import Paths, Periods
from riskrace.predictor import EARLIEST_RATE, CurvePredictor


class DerivedPredictions(CurvePredictor):
    """The arguments that these methods share with `predict_curves` mean the same."""

    def predict_quantiles(
        self,
        X: Any,
        probabilities: Any = 0.5,
        level: float = 0.95,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The time by which an event of any cause has happened with each probability: by default, the median.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``probability``, ``time``, ``lower`` and ``upper``. The time is where
            the predicted survival falls to ``1 - probability``, and inf if it has not by 1,000 times the end
            of follow-up.
        """
        check_number("level", level, below=1)
        shares = _probabilities(probabilities)
        targets = shares[None, None]
        with self._computing():
            paths, grid = self._paths(X, landmark, periods), self._grid()
            landmarks, result = paths.landmarks, np.empty((3, len(paths), len(shares)))
            for rows, _, draws, point in self._source(paths, "incidence", max_draws).blocks(grid, whole=True):
                knots = np.maximum(grid, landmarks[rows, None])
                laws = [event_times.any_event(curves) for curves in (point, draws) if curves]
                estimate = event_times.invert(knots, laws[0].mean(axis=1, keepdims=True), targets)[0][0]
                spread = event_times.invert(knots, laws[-1], targets)[0] if draws else None
                result[:, rows] = banded(estimate, spread, level)
        self._notify_beyond(result[0])
        columns = row_labels(len(paths), len(shares), paths.ids) | {
            "probability": np.tile(shares, len(paths))
        }
        return pd.DataFrame(
            columns | dict(zip(("time", "lower", "upper"), result.reshape(3, -1), strict=True))
        )

    def sample_events(
        self,
        X: Any,
        size: int = 1,
        *,
        landmark: Any = None,
        periods: Any = None,
        random_state: int | None = None,
    ) -> pd.DataFrame:
        """Draw each subject's event time and cause from the posterior predictive law, `size` times over.

        All subjects of one sample share a posterior draw. `random_state` is by default the model's seed.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``sample``, ``time`` and ``cause``. Where no event comes by 1,000
            times the end of follow-up, the time is inf and the cause is missing.
        """
        check_integer("size", size, 1)
        seed = self.random_state if random_state is None else random_state
        check_integer("random_state", seed, 0)
        with self._computing():
            paths, grid, rng = self._paths(X, landmark, periods), self._grid(), np.random.default_rng(seed)
            chosen = rng.permutation(self.fit_.draws)[:size]
            times, causes = np.empty((len(paths), size)), np.empty((len(paths), size), np.int16)
            landmarks, rounds = paths.landmarks, -(-size // max(len(chosen), 1))
            for rows, _, draws, point in self._source_of(paths, "incidence", chosen).blocks(grid, whole=True):
                curves = draws or point
                assert curves is not None
                n_draws, n_rows = curves.cif.shape[:2]
                uniforms = rng.random((n_rows, 2, rounds, n_draws)).transpose(1, 3, 0, 2)
                knots = np.maximum(grid, landmarks[rows, None])
                drawn, after = event_times.invert(knots, event_times.any_event(curves), uniforms[0])
                picked = np.where(
                    np.isinf(drawn), -1, event_times.pick_causes(curves.cif, after, uniforms[1])
                )
                times[rows], causes[rows] = (
                    part.transpose(1, 2, 0).reshape(n_rows, -1)[:, :size] for part in (drawn, picked)
                )
        return pd.DataFrame(
            row_labels(len(paths), size, paths.ids)
            | {
                "sample": np.tile(np.arange(size), len(paths)),
                "time": times.ravel(),
                "cause": pd.Categorical.from_codes(causes.ravel(), categories=list(self.causes_)),
            }
        )

    def predict_time_lost(
        self,
        X: Any,
        times: Any = None,
        level: float = 0.95,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The restricted mean time lost to each cause by each time: the area under its cumulative incidence.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``cause``, ``time``, ``time_lost``, ``lower`` and ``upper``.
        """
        times = self._times(times, landmark)
        check_number("level", level, below=1)
        with self._computing():
            paths, grid = self._paths(X, landmark, periods), self._grid()
            grid = np.append(0, grid[grid < times.max()])
            needed = np.union1d(grid, times)
            on_grid, horizons = np.searchsorted(needed, grid), np.searchsorted(needed, times)
            landmarks, result = paths.landmarks, np.empty((3, len(paths), len(self.causes_), len(times)))
            for rows, _, *both in self._source(paths, "incidence", max_draws).blocks(needed, whole=True):
                own = np.maximum(needed, landmarks[rows, None])
                result[:, rows] = reduce_draws(
                    partial(event_times.areas, own, on_grid, horizons), both, level
                )
        return tidy(Band(*result), "time_lost", self.causes_, times, paths.ids)

    def predict_contrast(
        self,
        X: Any,
        column: str,
        value: Any,
        reference: Any,
        times: Any = None,
        level: float = 0.95,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The mean risk of the subjects in `X` with `column` set to `value` for all, against `reference`.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``time``, the mean risks ``cif`` and ``reference_cif``, their ``difference``
            with ``lower`` and ``upper``, and their ``ratio`` with ``ratio_lower`` and ``ratio_upper``.
        """
        times = self._times(times, landmark)
        check_number("level", level, below=1)
        with self._computing():
            design = self._design(X)
            read = Periods.read(periods, len(design))
            sides = [
                self._pooled(Paths.of(changed, read, landmark), times, "cif", max_draws)
                for changed in self._with_values(design, column, [value, reference])
            ]
        first, second, difference, ratio = contrast(sides[0], sides[1], level)
        table = tidy(difference, "difference", self.causes_, times).drop(columns="row")
        table.insert(2, "cif", first.ravel())
        table.insert(3, "reference_cif", second.ravel())
        names = ("ratio", "ratio_lower", "ratio_upper")
        return table.assign(**{name: part.ravel() for name, part in zip(names, ratio, strict=True)})

    def predict_effect(
        self,
        column: str,
        times: Any = None,
        kind: str = "cif",
        level: float = 0.95,
        *,
        values: Any = None,
        row: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """One subject's curves, such as its hazard, as the covariate `column` takes each of `values`.

        Parameters
        ----------
        values : sequence, optional
            By default the column's categories, or a grid across the central 95% of its training values.
        row : DataFrame of one row, Series or dict, optional
            The other covariates. By default, their medians and commonest categories.

        Returns
        -------
        DataFrame
            As `predict_curves`, with ``value`` in place of ``row``.
        """
        times = self._times(times)
        check_number("level", level, below=1)
        values = self.encoder_.grid(column) if values is None else values
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        with self._computing():
            design = self._design(self.encoder_.typical_row() if row is None else row)
            if len(design) != 1 or not values:
                raise InputError("predict_effect needs exactly one row, and at least one value.")
            paths = Paths.of(np.concatenate(self._with_values(design, column, values)))
            table = tidy(
                self._source(paths, kind, max_draws).band(times, kind, level), kind, self.causes_, times
            )
        table.insert(0, "value", pd.Series(values).to_numpy()[table.pop("row")])
        return table

    def _grid(self) -> np.ndarray:
        earliest = EARLIEST_RATE * float(np.median(self.default_times_))
        return event_times.time_grid(earliest, self.default_times_, self.last_time_)

    def _with_values(self, design: np.ndarray, column: str, values: Sequence[Any]) -> list[np.ndarray]:
        """Copies of a design in which every row has one of `values` for a covariate."""
        encoder = self.encoder_
        encoder.is_numeric(column)  # refuses a column that the model lacks
        name = next(name for name in encoder.columns if fold(name) == fold(column))
        if any(map(pd.api.types.is_list_like, values)):
            raise InputError(f"Each value of '{name}' must be one number or one category.")
        rows = encoder.typical_row().iloc[[0] * len(values)].reset_index(drop=True)
        rows[name] = pd.Series(values)
        own = np.array([feature.column == name for feature in encoder.features], bool)
        return [np.where(own, encoded, design) for encoded in encoder.transform(rows)]


def contrast(
    first: Sequence[Curves | None], second: Sequence[Curves | None], level: float
) -> tuple[np.ndarray, np.ndarray, Band, Band]:
    """Two risks, their difference and their ratio, from the draws and the point curves of each."""
    one, other = (reduce_draws(attrgetter("cif"), side, level).estimate for side in (first, second))
    draws = first[0] and second[0] and (first[0].cif, second[0].cif)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = banded(one / other, draws[0] / draws[1] if draws else None, level)
    return one, other, banded(one - other, draws[0] - draws[1] if draws else None, level), ratio


def _probabilities(values: Any) -> np.ndarray:
    shares = list(values) if pd.api.types.is_list_like(values) else [values]
    for share in shares or [values]:
        check_number("Each of probabilities", share, below=1)
    return np.array(shares, np.float64)
