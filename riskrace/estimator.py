"""The scikit-learn estimator that every survival model extends."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from sklearn.utils.validation import check_is_fitted

from riskrace.base import Model
from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.convergence import judge_chains
from riskrace.curves import KINDS, Curves, CurveSource, check_times, summarise, tidy
from riskrace.data.encoding import CovariateEncoder, as_frame
from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.devices import make_key
from riskrace.errors import FitError, InputError, check_choice, check_number
from riskrace.metrics.brier import brier_score
from riskrace.models import models_supporting
from riskrace.notices import notify
from riskrace.posterior import Fit, Replicate

if TYPE_CHECKING:
    from riskrace.report import Section

#: A rate may be infinite at time 0, so there it is taken at this fraction of the typical event time.
_EARLIEST_RATE = 1e-6
_PROBE_ROWS = 4


class SurvivalEstimator(Model):
    """Validation and prediction, shared by all models of a time to an event.

    A subclass stores its settings in a keyword-only ``__init__``, those annotated below among them, and
    implements `_fit`, `_draw_curves` and `_parameters`. Those see encoded covariates and scaled times only.

    Attributes
    ----------
    causes_ : tuple
        The labels of the causes, in the order of every array's axis of causes.
    default_times_ : ndarray
        The quartiles of the event times, used when no times are given.
    """

    censored: Any
    causes: Any

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns), or None
            Covariates: numbers or text, with missing cells allowed.
        y : DataFrame, dict or structured array
            Columns ``time`` (or ``duration``) and ``event``; optionally ``entry``, ``upper`` and ``id``.
        """
        with self._fitting():
            outcomes = validate_outcomes(y, censored=self.censored, causes=self.causes)
            frame = as_frame(pd.DataFrame(index=range(len(outcomes))) if X is None else X)
            if len(frame) != len(outcomes):
                raise InputError(f"X has {len(frame):,} rows and y has {len(outcomes):,}. They must match.")
            self._check_kinds(outcomes.kinds)
            self._adopt(CovariateEncoder.learn(frame, standardise=self.standardise), outcomes)
            cohort = self._cohort(frame, outcomes)
            self._finish(self._fit(cohort, make_key(self.random_state)), np.asarray(cohort.design))
        return self

    def predict_cumulative_incidence(
        self, X: Any, times: Any = None, *, max_draws: int | None = None
    ) -> np.ndarray:
        """The probability of being event-free, and of having had each cause, by each time.

        Parameters
        ----------
        X : DataFrame or array
            Covariates. The columns of a DataFrame go by name.
        times : array-like, optional
            Horizons in any order. By default, `default_times_`.
        max_draws : int, optional
            Use at most this many posterior draws, evenly spaced, to save time.

        Returns
        -------
        ndarray of shape (rows, 1 + causes, times)
            Index 0 of the middle axis is survival, and the others follow `causes_`. They sum to one.
        """
        times = self._times(times)
        with self._computing():
            return self._source(X, "cif", max_draws, bands=False).expected(times)

    def predict(self, X: Any, times: Any = None) -> np.ndarray:
        """`predict_cumulative_incidence`, under the name that a ``Pipeline`` passes on."""
        return self.predict_cumulative_incidence(X, times)

    def predict_curves(
        self,
        X: Any,
        times: Any = None,
        kind: str = "cif",
        level: float = 0.95,
        *,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """Curves for each row, with pointwise credible bands.

        Parameters
        ----------
        X, times, max_draws
            As for `predict_cumulative_incidence`.
        kind : {"cif", "survival", "hazard", "incidence", "cause_probability"}
            ``incidence`` is the density of a cause. ``cause_probability`` says which cause it is, given an
            event at that time.
        level : float
            The probability inside the band.

        Returns
        -------
        DataFrame
            Columns ``row``, ``cause`` (not for survival), ``time``, the `kind`, ``lower`` and ``upper``. The
            bounds are NaN for a point estimate.
        """
        times = self._times(times)
        check_number("level", level, below=1)
        with self._computing():
            return tidy(self._source(X, kind, max_draws).band(times, kind, level), kind, self.causes_, times)

    def predict_mean_curves(
        self,
        X: Any,
        times: Any = None,
        kind: str = "cif",
        level: float = 0.95,
        *,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """`predict_curves` for the rows of `X` taken as one population, so without the column ``row``."""
        times = self._times(times)
        check_number("level", level, below=1)
        with self._computing():
            source = self._source(X, kind, max_draws)
            if not source.n_rows:
                raise InputError("X has no rows to average over.")
            band = summarise(*source.pooled(times), kind, level)
        return tidy(band, kind, self.causes_, times).drop(columns="row")

    def score(self, X: Any, y: Any) -> float:
        """Minus the IPCW Brier score, averaged over the causes and `default_times_`. Higher is better."""
        risks = self.predict_cumulative_incidence(X)
        outcomes = validate_outcomes(y, censored=self.censored_, causes=self.causes_)
        causes = range(1, len(self.causes_) + 1)
        return -float(
            np.nanmean([brier_score(outcomes, risks[:, j], self.default_times_, j) for j in causes])
        )

    # What a model supplies.

    @abstractmethod
    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        """Fit the informative rows, whose times are divided by `time_scale_`."""

    @abstractmethod
    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        """The curves of the posterior draws numbered `draws`, at sorted and scaled times."""

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        """The estimate, as a single draw. Used in place of the mean of the draws if `_has_point_curves`."""
        return self._draw_curves(design, times, np.zeros(1, int))

    @property
    def _has_point_curves(self) -> bool:
        return self.fit_.draws == 0

    def _report_sections(self, X: pd.DataFrame, outcomes: Outcomes) -> "list[Section]":
        """The model's own part of the report."""
        return []

    def _fit_and_draw(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
        """`_fit` and the curves of `design` as a pure function, for a study to jit and vmap."""
        raise InputError(f"{self.title} cannot take part in a study.")

    # Storage.

    def _stored(self) -> dict[str, Any]:
        return {
            "causes": self.causes_,
            "censored": self.censored_,
            "time_scale": self.time_scale_,
            "last_time": self.last_time_,
            "default_times": self.default_times_,
        }

    def _restore(self, stored: Mapping[str, Any]) -> None:
        self.causes_, self.censored_ = tuple(stored["causes"]), stored["censored"]
        self.time_scale_, self.last_time_ = float(stored["time_scale"]), float(stored["last_time"])
        self.default_times_ = np.asarray(stored["default_times"], np.float64)

    # The steps of a fit.

    def _check_kinds(self, kinds: frozenset[str]) -> None:
        unsupported = sorted(kinds - self.outcome_kinds)
        if unsupported:
            others = " or ".join(f"model={name}" for name in models_supporting(kinds))
            raise InputError(
                f"{self.title} cannot fit {' or '.join(OUTCOME_KINDS[kind] for kind in unsupported)}. "
                + (f"Use {others}." if others else "Leave those rows out.")
            )

    def _adopt(self, encoder: CovariateEncoder, outcomes: Outcomes) -> None:
        """Remember the covariates, labels and time scale of the training data."""
        self._set_encoder(encoder)
        self.causes_, self.censored_ = outcomes.causes, outcomes.censored
        known = np.where(np.isfinite(outcomes.upper), outcomes.upper, outcomes.time)[outcomes.used]
        events = outcomes.event_times()
        if not len(events):  # every event's time is unknown
            events = known[known > 0] if (known > 0).any() else np.ones(1)
        self.last_time_ = float(max(known.max(), events.max()))
        self.default_times_ = np.unique(np.quantile(events, [0.25, 0.5, 0.75]))
        self.time_scale_ = float(np.median(events)) if self.standardise else 1.0

    def _cohort(self, frame: pd.DataFrame, outcomes: Outcomes) -> Cohort:
        """The informative rows, encoded and on the model's time scale."""
        used = outcomes.used
        return Cohort.of(
            self.encoder_.transform(frame)[used],
            outcomes.time[used] / self.time_scale_,
            outcomes.cause[used],
            len(self.causes_),
            entry=outcomes.entry[used] / self.time_scale_,
            upper=outcomes.upper[used] / self.time_scale_,
            subject=np.unique(outcomes.subject[used], return_inverse=True)[1],
            kinds=outcomes.kinds,
        )

    def _finish(self, fit: Fit, design: np.ndarray) -> None:
        """Keep a fit and judge it, at rows that range from the most typical to an unusual one."""
        self.fit_ = fit
        by_distance = np.argsort(np.square(design - design.mean(axis=0)).sum(axis=1).round(3), kind="stable")
        places = np.linspace(0, 0.9 * (len(design) - 1), _PROBE_ROWS if design.shape[1] else 1).astype(int)
        probe = np.asarray(design[by_distance[places]], np.float64)
        self.diagnostics_ = {"converged": bool(fit.info.get("converged", True))}
        if fit.chains:
            settings = self._settings()
            self.diagnostics_ = judge_chains(
                self._traces(probe), settings.get("warmup", 0), settings.get("thin", 1)
            )
        self.diagnostics_["model"] = fit.info

    def _traces(self, probe: np.ndarray) -> dict[str, np.ndarray]:
        """The identifiable quantities, each with axes (chains, draws): parameters and a few risks."""
        with self._computing():
            traces = {
                one.name: one.draws for one in self._parameters() if one.monitored and one.draws is not None
            }
            blocks = self._design_source(probe, "cif", None).blocks(self.default_times_)
            risks = np.concatenate([draws.cif for _, _, draws, _ in blocks if draws is not None], axis=1)
        if not np.isfinite(risks).all():
            raise FitError(f"{self.title} gave risks that are not finite. Try precision=float64.")
        for row, cause, column in np.ndindex(risks.shape[1:]):
            name = f"risk of cause {self.causes_[cause]} by {self.default_times_[column]:.4g}"
            traces[f"{name} (example subject {row + 1})"] = risks[:, row, cause, column]
        return {name: np.reshape(draws, (self.fit_.chains, -1)) for name, draws in traces.items()}

    # The steps of a prediction.

    def _times(self, times: Any) -> np.ndarray:
        check_is_fitted(self)
        values = self.default_times_ if times is None else check_times(times)
        beyond = values > self.last_time_ * (1 + 1e-9)
        if beyond.any():
            notify(
                "extrapolation",
                f"Follow-up ends at {self.last_time_:.6g}, so predictions at later times "
                f"(up to {values.max():.6g}) are extrapolations that the data cannot check.",
                beyond.sum(),
            )
        return values

    def _source(self, X: Any, kind: str, max_draws: int | None, bands: bool = True) -> CurveSource:
        frame = pd.DataFrame(index=range(1)) if X is None else X
        return self._design_source(self.encoder_.transform(frame), kind, max_draws, bands)

    def _design_source(
        self, design: np.ndarray, kind: str, max_draws: int | None, bands: bool = True
    ) -> CurveSource:
        """The curves of encoded rows, with times and hazards in the user's units."""
        check_choice("kind", kind, KINDS)
        draws = self._chosen_draws(max_draws)
        if self._has_point_curves and not bands:
            draws = draws[:0]
        rates = kind not in ("cif", "survival")
        earliest = _EARLIEST_RATE * np.median(self.default_times_) if rates else 0.0

        def scaled(times: np.ndarray) -> np.ndarray:
            return np.maximum(times, earliest) / self.time_scale_

        def in_user_units(curves: Curves) -> Curves:
            return curves._replace(hazard=np.asarray(curves.hazard) / self.time_scale_) if rates else curves

        def sample(rows: np.ndarray, times: np.ndarray) -> Curves:
            return in_user_units(self._draw_curves(design[rows], scaled(times), draws))

        def point(rows: np.ndarray, times: np.ndarray) -> Curves:
            return in_user_units(self._point_curves(design[rows], scaled(times)))

        return CurveSource(
            len(design),
            len(self.causes_),
            len(draws),
            sample if len(draws) else None,
            point if self._has_point_curves else None,
        )
