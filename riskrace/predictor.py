"""The curves that every survival model predicts, from the draws that it supplies."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from riskrace.base import Model
from riskrace.curves import KINDS, CurveFunction, Curves, CurveSource, check_times, summarise, tidy
from riskrace.errors import InputError, check_choice, check_number
from riskrace.notices import notify
from riskrace.paths import Paths, Periods, check_landmark, conditioned

#: A rate may be infinite at time 0, so there it is taken at this fraction of the typical event time.
EARLIEST_RATE = 1e-6


class CurvePredictor(Model):
    """Curves with bands, from time 0 or a landmark, with fixed covariates or along a path."""

    #: Whether a hazard depends on when its covariates took hold. If so, `_period_curves` is overridden.
    _remembers_entry: ClassVar[bool] = False

    causes_: tuple[Any, ...]
    default_times_: np.ndarray
    last_time_: float
    time_scale_: float

    def predict_cumulative_incidence(
        self,
        X: Any,
        times: Any = None,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> np.ndarray:
        """The probability of being event-free, and of having had each cause, by each time.

        Parameters
        ----------
        X : DataFrame or array
            Covariates. The columns of a DataFrame go by name.
        times : array-like, optional
            Horizons in any order, counted from time 0. By default, `default_times_`.
        landmark : float, array of one float for each subject, or "entry", optional
            The time until which the subjects are known to be event-free; 0 by default. ``"entry"`` is each
            subject's first entry in `periods`.
        periods : DataFrame or dict, optional
            For each row of `X`, the ``entry`` from which its covariates hold and the ``id`` of its subject,
            as in the ``y`` of `fit`. Rows with one id make one path, and get one prediction.
        max_draws : int, optional
            Use at most this many posterior draws, evenly spaced, to save time.

        Returns
        -------
        ndarray of shape (subjects, 1 + causes, times)
            Subjects come in order of first appearance. Index 0 of the middle axis is survival, and the others
            follow `causes_`. They sum to one.
        """
        times = self._times(times, landmark)
        with self._computing():
            return self._source(self._paths(X, landmark, periods), "cif", max_draws, False).expected(times)

    def predict(self, X: Any, times: Any = None, *, landmark: Any = None, periods: Any = None) -> np.ndarray:
        """`predict_cumulative_incidence`, under the name that a ``Pipeline`` passes on."""
        return self.predict_cumulative_incidence(X, times, landmark=landmark, periods=periods)

    def predict_curves(
        self,
        X: Any,
        times: Any = None,
        kind: str = "cif",
        level: float = 0.95,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """Curves for each subject, with pointwise credible bands.

        Parameters
        ----------
        X, times, landmark, periods, max_draws
            As for `predict_cumulative_incidence`.
        kind : {"cif", "survival", "hazard", "incidence", "cause_probability"}
            ``incidence`` is the density of a cause. ``cause_probability`` says which cause it is, given an
            event at that time.
        level : float
            The probability inside the band.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``, if `periods` has it), ``cause`` (not for survival), ``time``, the
            `kind`, ``lower`` and ``upper``. The bounds are NaN for a point estimate.
        """
        times = self._times(times, landmark)
        check_number("level", level, below=1)
        with self._computing():
            paths = self._paths(X, landmark, periods)
            band = self._source(paths, kind, max_draws).band(times, kind, level)
        return tidy(band, kind, self.causes_, times, paths.ids)

    def predict_mean_curves(
        self,
        X: Any,
        times: Any = None,
        kind: str = "cif",
        level: float = 0.95,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """`predict_curves` for the subjects taken as one population, so without the column ``row``."""
        times = self._times(times, landmark)
        check_number("level", level, below=1)
        with self._computing():
            pooled = self._pooled(self._paths(X, landmark, periods), times, kind, max_draws)
        return tidy(summarise(*pooled, kind, level), kind, self.causes_, times).drop(columns="row")

    # What a model supplies.

    @abstractmethod
    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        """The curves of the posterior draws numbered `draws`, at sorted and scaled times."""

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        """The estimate, as a single draw. Used in place of the mean of the draws if `_has_point_curves`."""
        return self._draw_curves(design, times, np.zeros(1, int))

    @property
    def _has_point_curves(self) -> bool:
        return self.fit_.draws == 0

    @property
    def _compiles_curves(self) -> bool:
        """Whether a new number of rows or times costs a compilation, which padding then avoids."""
        return True

    def _period_curves(
        self,
        design: np.ndarray,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        """The curves of rows that are event-free at `start`, at their own `times`: `draws`, or the point.

        `entry` is when these covariates took hold.
        """
        return conditioned(self._curves_of(draws), design, start, times)

    # The steps of a prediction.

    def _times(self, times: Any, landmark: Any = None) -> np.ndarray:
        check_is_fitted(self)
        landmark = check_landmark(landmark)
        start = landmark.min() if isinstance(landmark, np.ndarray) else 0.0
        if times is not None:
            values = check_times(times)
        elif not len(values := self.default_times_[self.default_times_ > start]):
            values = np.array([max(self.last_time_, start)])
        if early := (values < start).sum():
            notify(
                "before_landmark",
                f"Times count from time 0, so the risk at those before the landmark ({start:.6g}) is zero.",
                early,
            )
        self._notify_beyond(values)
        return values

    def _notify_beyond(self, times: np.ndarray) -> None:
        beyond = times > self.last_time_ * (1 + 1e-9)
        if beyond.any():
            notify(
                "extrapolation",
                f"Follow-up ends at {self.last_time_:.6g}, so predictions at later times "
                f"(up to {times.max():.6g}) are extrapolations that the data cannot check.",
                beyond.sum(),
            )

    def _design(self, X: Any) -> np.ndarray:
        return self.encoder_.transform(pd.DataFrame(index=range(1)) if X is None else X)

    def _paths(self, X: Any, landmark: Any = None, periods: Any = None) -> Paths:
        design = self._design(X)
        return Paths.of(design, Periods.read(periods, len(design)), landmark)

    def _curves_of(self, draws: np.ndarray | None) -> Callable[[np.ndarray, np.ndarray], Curves]:
        return self._point_curves if draws is None else lambda *rows: self._draw_curves(*rows, draws)  # type: ignore[call-arg]

    def _pooled(
        self, paths: Paths, times: np.ndarray, kind: str, max_draws: int | None
    ) -> tuple[Curves | None, Curves | None]:
        if not len(paths):
            raise InputError("X has no rows to average over.")
        return self._source(paths, kind, max_draws).pooled(times)

    def _source(self, paths: Paths, kind: str, max_draws: int | None, bands: bool = True) -> CurveSource:
        """The curves of some subjects. Without `bands`, only those that make the estimate."""
        draws = self._chosen_draws(max_draws)
        return self._source_of(paths, kind, draws[:0] if self._has_point_curves and not bands else draws)

    def _source_of(self, paths: Paths, kind: str, draws: np.ndarray) -> CurveSource:
        """The curves of some subjects under `draws`, with times and hazards in the user's units."""
        check_choice("kind", kind, KINDS)
        rates, scale, plain = kind not in ("cif", "survival"), self.time_scale_, paths.plain
        earliest = EARLIEST_RATE * np.median(self.default_times_) if rates else 0.0

        def evaluate(chosen: np.ndarray | None, rows: np.ndarray, times: np.ndarray) -> Curves:
            def period(design: np.ndarray, entry: np.ndarray, start: np.ndarray, own: np.ndarray) -> Curves:
                return self._period_curves(design, entry / scale, start / scale, own / scale, chosen)

            times = np.maximum(times, earliest)
            if plain:
                curves = self._curves_of(chosen)(paths.design[rows], times / scale)
            else:
                curves = paths.curves(period, rows, times)
            return curves._replace(hazard=np.asarray(curves.hazard) / scale) if rates else curves

        sample: CurveFunction | None = partial(evaluate, draws) if len(draws) else None
        point: CurveFunction | None = partial(evaluate, None) if self._has_point_curves else None
        return CurveSource(
            len(paths), len(self.causes_), len(draws), sample, point, plain and self._compiles_curves
        )
