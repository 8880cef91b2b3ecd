"""The scikit-learn estimator that every survival model extends."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.context import setting
from riskrace.curves import KINDS, Curves, summarise
from riskrace.data.covariates import unseen_as_average
from riskrace.data.encoding import CovariateEncoder, paired_frame
from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.data.pairs import read_pair
from riskrace.data.resolution import as_intervals, warn_of_steps
from riskrace.errors import InputError, check_choice, check_integer, check_number
from riskrace.estimator import derived, event_times
from riskrace.estimator.arviz import to_arviz
from riskrace.estimator.blocks import CurveFunction, CurveSource
from riskrace.estimator.effects import Coefficients, effects
from riskrace.estimator.fit_check import check_fit
from riskrace.estimator.frames import tidy
from riskrace.estimator.horizons import horizons, notify_beyond, notify_late_start
from riskrace.estimator.importance import permutation_importance
from riskrace.estimator.model import (
    accept_messy_tables,
    chosen_draws,
    computing,
    design_of,
    fitting,
    judge,
    parameter_draws,
    require_finite,
    set_encoder,
    summary_of,
)
from riskrace.estimator.paths import Paths, Periods, conditioned
from riskrace.estimator.registry import models_supporting
from riskrace.estimator.storage import save_model
from riskrace.metrics import brier_score
from riskrace.notices import Notice
from riskrace.posterior import Fit, Parameter, Replicate
from riskrace.runtime.checkpoint import checkpoint_scope
from riskrace.runtime.devices import make_key

_PROBE_ROWS = 4
#: A rate may be infinite at time 0, so there it is taken at this fraction of the typical event time.
EARLIEST_RATE = 1e-6


_checked: ContextVar[bool] = ContextVar("checked", default=True)


def unchecked() -> AbstractContextManager[None]:
    """In this block, fits are steps towards another result, and are not set against their data."""
    return setting(_checked, False)


@dataclass(kw_only=True, repr=False, eq=False)
class SurvivalEstimator(BaseEstimator, ABC):
    """A model of the time and the cause of a first event: its validation, predictions and storage.

    A subclass adds its settings and implements `_fit`, `_draw_curves` and `_parameters`. Those see encoded
    covariates and scaled times only. Arguments that the predictions share mean the same in each.

    Parameters
    ----------
    censored : label
        The value of ``event`` that means censored.
    causes : sequence of labels, optional
        The causes and their order. By default, those in the data, sorted.
    resolution : float or False, optional
        Times were recorded in steps of this size, so an event lies in the step that ends at its time. By
        default coarse steps are found from the data. False takes every time as exact.
    standardise : bool
        Scale time and covariates inside the model, log the skewed ones and cap outliers. Results are always
        on the user's scale.
    keep_rows : bool
        Let saved files and pickles hold the training rows, or what would give them away. The model that
        was just fitted has them either way.
    device : {"auto", "cpu", "gpu", "tpu"}
        Where the model computes.
    precision : {"float32", "float64"}
        In which it computes. No setting of JAX is changed outside a call.
    random_state : int
        The same seed gives the same result.

    Attributes
    ----------
    causes_ : tuple
        The labels of the causes, in the order of every array's axis of causes.
    default_times_ : ndarray
        The quartiles of the event times, used when no times are given.
    diagnostics_ : dict
        Whether the fit ``converged``; for MCMC also ``max_rhat``, ``min_ess`` and a ``remedy``.
    notices_ : list of Notice
        What was changed, left out or found doubtful in fitting.
    feature_names_in_ : ndarray
        The covariates that prediction needs, ``n_features_in_`` in number.
    """

    #: Whether a hazard depends on when its covariates took hold. If so, `_period_curves` is overridden.
    _remembers_entry: ClassVar[bool] = False
    #: Whether `_fit_and_draw` may lack room that an ordinary fit would make. A study then tries that fit.
    _outgrows: ClassVar[bool] = False
    #: The `riskrace.cohort.OUTCOME_KINDS` that the model can fit.
    outcome_kinds: ClassVar[frozenset[str]] = frozenset()
    #: The values that `inference` can take.
    inferences: ClassVar[tuple[str, ...]] = ()
    #: Which of "count", "weight" and "cluster" `_fit` honours. Without "count", it is given repeated rows.
    weightings: ClassVar[frozenset[str]] = frozenset()

    #: Whether the curves are smooth. If not, they step at the recorded times, whatever their resolution.
    _smooth: ClassVar[bool] = True

    censored: Any = 0
    causes: Any = None
    resolution: Any = None
    standardise: bool = True
    keep_rows: bool = False
    device: str = "auto"
    precision: str = "float64"
    random_state: int = 0

    fit_: Fit = field(init=False)
    encoder_: CovariateEncoder = field(init=False)
    diagnostics_: dict[str, Any] = field(init=False)
    notices_: list[Notice] = field(init=False)

    @property
    def title(self) -> str:
        """The model's name in words."""
        return type(self).__name__

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, columns), or None
            Covariates: numbers or text, with missing cells allowed.
        y : DataFrame, dict or structured array
            Columns ``time`` (or ``duration``) and ``event``; optionally ``entry``, ``upper``, ``id``,
            ``count`` (of identical subjects), ``weight`` (a sampling weight) and ``cluster``.
        sample_weight : array of shape (rows,), optional
            Sampling weights, in place of a column ``weight``. A model that cannot honour them refuses.
        """
        with fitting(self):
            frame, outcomes = read_pair(
                X, y, censored=self.censored, causes=self.causes, sample_weight=sample_weight
            )
            self._check_kinds(outcomes.kinds, outcomes.weightings)
            self._adopt(
                CovariateEncoder.learn(frame, standardise=self.standardise, counts=outcomes.count), outcomes
            )
            scope = checkpoint_scope(outcomes.time, outcomes.cause, self.encoder_.columns)
            if self._smooth and "interval" in self.outcome_kinds:
                outcomes = as_intervals(outcomes, self.resolution)
            elif self._smooth:
                warn_of_steps(outcomes, self.resolution, self.title)
            if "count" in outcomes.weightings - self.weightings:
                outcomes, rows = outcomes.repeated()
                frame = frame.iloc[rows]
            cohort = self._cohort(frame, outcomes)
            with scope:
                self._finish(self._fit_table(frame, y, cohort), np.asarray(cohort.design))
            if _checked.get():
                self._check_fit(cohort)
        return self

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
            Use at most this many posterior draws, evenly spaced, to save time. Where the estimate is no mean
            of draws, 0 gives it without bands.

        Returns
        -------
        ndarray of shape (subjects, 1 + causes, times)
            Subjects come in order of first appearance. Index 0 of the middle axis is survival, and the others
            follow `causes_`. They sum to one.
        """
        times = self._times(times, landmark)
        with computing(self):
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
        times = self._times(times, landmark, level)
        with computing(self):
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
        times = self._times(times, landmark, level)
        with computing(self):
            pooled = self._pooled(self._paths(X, landmark, periods), times, kind, max_draws)
        return tidy(summarise(*pooled, kind, level), kind, self.causes_, times).drop(columns="row")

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
        with computing(self):
            paths = self._paths(X, landmark, periods)
            table = derived.quantiles(
                self._source(paths, "incidence", max_draws), paths, self._grid(), probabilities, level
            )
        notify_beyond(table["time"].to_numpy(), self.last_time_)
        return table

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
        with computing(self):
            paths, rng = self._paths(X, landmark, periods), np.random.default_rng(seed)
            source = self._source_of(paths, "incidence", rng.permutation(self.fit_.draws)[:size])
            return derived.sampled_events(source, paths, self._grid(), self.causes_, size, rng)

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
        times = self._times(times, landmark, level)
        with computing(self):
            paths = self._paths(X, landmark, periods)
            band = derived.time_lost(
                self._source(paths, "incidence", max_draws), paths, self._grid(), times, level
            )
        return tidy(band, "time_lost", self.causes_, times, paths.ids)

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
        times = self._times(times, landmark, level)
        with computing(self):
            design = design_of(self, X)
            read = Periods.read(periods, len(design))
            sides = [
                self._pooled(Paths.of(changed, read, landmark), times, "cif", max_draws)
                for changed in derived.with_values(self.encoder_, design, column, [value, reference])
            ]
        return derived.contrast_table(sides[0], sides[1], self.causes_, times, level)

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
        times = self._times(times, level=level)
        values = self.encoder_.grid(column) if values is None else values
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        with computing(self):
            design = design_of(self, self.encoder_.typical_row() if row is None else row)
            if len(design) != 1 or not values:
                raise InputError("predict_effect needs exactly one row, and at least one value.")
            paths = Paths.of(np.concatenate(derived.with_values(self.encoder_, design, column, values)))
            table = tidy(
                self._source(paths, kind, max_draws).band(times, kind, level), kind, self.causes_, times
            )
        table.insert(0, "value", pd.Series(values).to_numpy()[table.pop("row")])
        return table

    def effects(
        self,
        X: Any,
        times: Any = None,
        level: float = 0.95,
        *,
        y: Any = None,
        landmark: float | None = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The table of ``effects.csv``: hazard ratios if the model has them, and standardised risk contrasts.

        Risks are averaged over the rows of `X`. Give `y` if they have counts, weights, ids or entry times.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``term``, ``measure``, ``time``, ``estimate``, ``lower``, ``upper``, ``se``
            and ``p``.
        """
        times = self._times(times, landmark, level)
        with computing(self):
            return effects(self, X, times, level, y, landmark, max_draws)

    def importance(
        self,
        X: Any,
        y: Any,
        times: Any = None,
        level: float = 0.95,
        *,
        max_subjects: int = 5_000,
        max_draws: int | None = 64,
    ) -> pd.DataFrame:
        """The rise in each cause's Brier score when a covariate is shuffled. Held-out rows are the fairest.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``covariate``, ``importance``, ``lower`` and ``upper``.
        """
        return permutation_importance(
            self, X, y, times, level, max_subjects=max_subjects, max_draws=max_draws
        )

    def score(self, X: Any, y: Any) -> float:
        """Minus the IPCW Brier score, averaged over the causes and `default_times_`. Higher is better.

        With delayed entry, risks count from the earliest entry in `y`, as the metrics do.
        """
        times = self._times(None)
        frame, outcomes = self._outcomes(X, y)
        start = float(outcomes.entry[outcomes.used].min(initial=self.last_time_))
        late = {"periods": {"entry": start}, "landmark": "entry"} if start else {}
        with unseen_as_average():
            risks = self.predict_cumulative_incidence(frame, np.maximum(times, start), **late)  # type: ignore[arg-type]
        return -float(np.nanmean(brier_score(outcomes, risks, times)))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters on the user's scale: name, mean, sd, lower, upper, ess and rhat."""
        return summary_of(self, level)

    def to_arviz(self) -> Any:
        """The posterior draws as ArviZ data. Needs the ``arviz`` extra."""
        with computing(self):
            return to_arviz(self._arviz_groups(), self.fit_.chains)

    def save(self, path: str | os.PathLike[str], *, keep_rows: bool | None = None, times: Any = None) -> None:
        """Write the fitted model to a zip file that `riskrace.load` reads.

        Parameters
        ----------
        keep_rows : bool, optional
            Store the training rows, or what would give them away. By default, the model's own setting.
        times : array-like, optional
            Horizons, beside `default_times_`, at which a Cox or Fine-Gray baseline stays exact without them.
        """
        save_model(self, path, self.keep_rows if keep_rows is None else keep_rows, times)

    def __getstate__(self) -> dict[str, Any]:
        model = copy.copy(self)
        if self.__sklearn_is_fitted__() and self._holds_rows and not self.keep_rows:
            model._drop_rows(None)
        return vars(model)

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy stays in this process and keeps everything."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        return accept_messy_tables(super().__sklearn_tags__())

    # What a model supplies.

    @abstractmethod
    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        """Fit the informative rows, whose times are divided by `time_scale_`."""

    def _fit_table(self, frame: pd.DataFrame, y: Any, cohort: Cohort) -> Fit:
        """`_fit`, for a model that also needs the table as it was given."""
        return self._fit(cohort, make_key(self.random_state))

    @abstractmethod
    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        """The curves of the posterior draws numbered `draws`, at sorted and scaled times."""

    def _check_settings(self) -> None:
        """Refuse wrong values of the model's own settings."""

    def _settings(self) -> dict[str, Any]:
        """The settings in force. A model fills in those whose default depends on another."""
        return self.get_params(deep=False)

    @abstractmethod
    def _parameters(self) -> list[Parameter]:
        """The parameters on the user's scale."""

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        """ArviZ groups of named arrays, each with all draws along its first axis."""
        return {"posterior": parameter_draws(self)}

    def _coefficients(self) -> Coefficients | None:
        """The log hazard ratios, if hazards are proportional."""
        return None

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

    def _fit_and_draw(self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array) -> Replicate:
        """`_fit` and the curves of `design` as a pure function, for a study to jit and vmap."""
        raise NotImplementedError

    @property
    def _fits_purely(self) -> bool:
        """Whether `_fit_and_draw` serves these settings. If not, a study's replicates are ordinary fits."""
        return type(self)._fit_and_draw is not SurvivalEstimator._fit_and_draw

    @property
    def _holds_rows(self) -> bool:
        """Whether `fit_` holds training rows, or enough to work them out."""
        return any(name.startswith("training_") for name in self.fit_.arrays)

    def _drop_rows(self, times: Any) -> None:
        """Replace `fit_` by one that is fit to share. Predictions at `times` matter most."""
        arrays = {name: array for name, array in self.fit_.arrays.items() if not name.startswith("training_")}
        self.fit_ = replace(self.fit_, arrays=arrays)

    def _stored(self) -> dict[str, Any]:
        """What is saved beside the settings, the encoder and `fit_`."""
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

    def _check_kinds(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        for name in sorted(weightings - self.weightings - {"count"}):
            others = " or ".join(f"model={other}" for other in models_supporting(kinds, weightings))
            advice = f"Use {others}, or leave" if others else "Leave"
            what = {"weight": "sampling weights", "cluster": "clusters"}[name]
            raise InputError(f"{self.title} cannot honour {what}. {advice} data.{name} out.")
        unsupported = sorted(kinds - self.outcome_kinds)
        if unsupported:
            others = " or ".join(f"model={name}" for name in models_supporting(kinds))
            raise InputError(
                f"{self.title} cannot fit {' or '.join(OUTCOME_KINDS[kind] for kind in unsupported)}. "
                + (f"Use {others}." if others else "Leave those rows out.")
            )

    def _adopt(self, encoder: CovariateEncoder, outcomes: Outcomes) -> None:
        """Remember the covariates, labels and time scale of the training data."""
        set_encoder(self, encoder)
        self.causes_, self.censored_ = outcomes.causes, outcomes.censored
        known = np.where(np.isfinite(outcomes.upper), outcomes.upper, outcomes.time)[outcomes.used]
        events = outcomes.event_times()
        if len(events):
            quartiles = outcomes.event_quantiles([0.25, 0.5, 0.75])
        else:  # every event's time is unknown
            events = known[known > 0] if (known > 0).any() else np.ones(1)
            quartiles = np.quantile(events, [0.25, 0.5, 0.75])
        self.last_time_ = float(max(known.max(), events.max()))
        self.default_times_ = np.unique(quartiles)
        self.time_scale_ = float(quartiles[1]) if self.standardise else 1.0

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
            **{name: getattr(outcomes, name)[used] for name in outcomes.weightings},
        )

    def _finish(self, fit: Fit, design: np.ndarray) -> None:
        """Keep a fit and judge it, at rows that range from the most typical to an unusual one."""
        self.fit_ = fit
        by_distance = np.argsort(np.square(design - design.mean(axis=0)).sum(axis=1).round(3), kind="stable")
        places = np.linspace(0, 0.9 * (len(design) - 1), _PROBE_ROWS if design.shape[1] else 1).astype(int)
        probe = np.asarray(design[by_distance[places]], np.float64)
        judge(self, partial(self._risk_traces, probe))

    def _check_fit(self, cohort: Cohort) -> None:
        """Set the fitted curves against the data."""
        notify_late_start(cohort, self.time_scale_)
        self.diagnostics_["fit_check"] = check_fit(self, cohort)

    def _risk_traces(self, probe: np.ndarray) -> dict[str, np.ndarray]:
        blocks = self._source(Paths.of(probe), "cif", None).blocks(self.default_times_)
        risks = np.concatenate([draws.cif for _, _, draws, _ in blocks if draws is not None], axis=1)
        require_finite(self, risks)
        return {
            f"risk of cause {self.causes_[cause]} by {self.default_times_[column]:.4g} "
            f"(example subject {row + 1})": risks[:, row, cause, column]
            for row, cause, column in np.ndindex(risks.shape[1:])
        }

    def _outcomes(self, X: Any, y: Any) -> tuple[pd.DataFrame, Outcomes]:
        """Rows like the training rows, read with the fitted labels."""
        outcomes = validate_outcomes(y, censored=self.censored_, causes=self.causes_)
        return paired_frame(X, len(outcomes)), outcomes

    # The steps of a prediction.

    def _times(self, times: Any, landmark: Any = None, level: float = 0.95) -> np.ndarray:
        check_is_fitted(self)
        check_number("level", level, below=1)
        return horizons(times, landmark, self.default_times_, self.last_time_)

    def _grid(self) -> np.ndarray:
        earliest = EARLIEST_RATE * float(np.median(self.default_times_))
        return event_times.time_grid(earliest, self.default_times_, self.last_time_)

    def _paths(self, X: Any, landmark: Any = None, periods: Any = None) -> Paths:
        design = design_of(self, X)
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
        alone = self._has_point_curves and max_draws == 0
        draws = np.zeros(0, int) if alone else chosen_draws(self, max_draws)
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
