"""The scikit-learn estimator that every survival model extends."""

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from riskrace.cohort import OUTCOME_KINDS
from riskrace.curves import check_times
from riskrace.data.checks.new_rows import impossible, other_ranges
from riskrace.data.design.terms import Terms, as_frame
from riskrace.data.grammar import parse
from riskrace.data.outcomes.weights import read_amounts
from riskrace.data.pairs import read_pair
from riskrace.data.questions import accepted, ask
from riskrace.errors import InputError, check_integer
from riskrace.estimator.fitting import Training, fit_table
from riskrace.estimator.model import Estimator, computing, fitting
from riskrace.estimator.registry import models_supporting
from riskrace.estimator.storage import save_model
from riskrace.metrics import brier_score
from riskrace.notices import notify
from riskrace.posterior import Fit, Replicate
from riskrace.prediction.coding import Coding
from riskrace.prediction.paths import Paths, Periods
from riskrace.prediction.predictor import Predictor
from riskrace.quantities import contrasts, forecast, timing
from riskrace.quantities.effects import Population, effects
from riskrace.quantities.frames import tidy
from riskrace.quantities.importance import permutation_importance
from riskrace.quantities.levels import level_table

#: From this many rows on, the model to try after a misfit is one that scales.
LARGE = 5_000
_FITTED_BY = dict.fromkeys(("strata", "offset"), "model=cox or model=fine_gray")
_FITTED_BY |= {"varying": "model=cox", "group": "model=cox, model=wdr with its defaults or model=deep_wdr"}


@dataclass(kw_only=True, repr=False, eq=False)
class SurvivalEstimator(Estimator):
    """A model of the time and the cause of a first event: its validation, predictions and storage.

    A subclass adds its settings, `infer` and `predictor`. Arguments that the predictions share mean the same
    in each.

    Parameters
    ----------
    censored : label
        The value of ``event`` that means censored.
    causes : sequence of labels, optional
        The causes and their order. By default, those in the data, sorted.
    resolution : float or False, optional
        Times were recorded in steps of this size, so an event lies in the step that ends at its time. By
        default coarse steps are found from the data. False takes every time as exact.
    imputations : "auto" or int
        How often empty cells of the covariates are imputed. By default as often as their share asks for. With
        0, a number gets its median and an indicator, and a category a level of its own.
    formula : str, optional
        The right-hand side in R's notation, such as ``"rx * sex + ns(age, 3) + (1 | centre)"``. By default
        each column is a term.
    accept : list of str, optional
        The codes of questions about a table, which a refusal gives, to say that it is meant as it stands.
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
    random_state : int or None
        The same seed gives the same result. None is 0.

    Attributes
    ----------
    causes_ : tuple
        The labels of the causes, in the order of every array's axis of causes.
    default_times_ : ndarray
        Round numbers near the quartiles of the event times, used when no times are given.
    diagnostics_ : dict
        Whether the fit ``converged``; for MCMC also ``max_rhat``, ``min_ess`` and a ``remedy``.
    notices_ : list of Notice
        What was changed, left out or found doubtful in fitting.
    feature_names_in_ : ndarray
        The covariates that prediction needs, ``n_features_in_`` in number.
    """

    #: Whether the curves step at the recorded times, whatever their resolution.
    stepped: ClassVar[bool] = False
    #: Whether the model takes no covariates and assumes nothing.
    nonparametric: ClassVar[bool] = False
    #: Whether a subject's row that was split for no reason must be joined again.
    joins_periods: ClassVar[bool] = False
    #: Whether `pure_fit` may lack room that an ordinary fit would make. A study then tries that fit.
    outgrows: ClassVar[bool] = False
    #: Whether a fit that misses the cohort's incidence is refused. A rigid model makes it a setting.
    strict = False
    #: How many imputations `infer` can pool cheaply. With 0 it is called once for each.
    pools = 0
    #: Which of "strata", "offset", "varying" and "group" a formula may hold.
    special_terms = frozenset[str]()

    censored: Any = 0
    causes: Any = None
    resolution: Any = None
    imputations: Any = "auto"
    accept: Any = None
    formula: str | None = None
    keep_rows: bool = False

    predictor_: Predictor = field(init=False)

    @property
    def causes_(self) -> tuple[Any, ...]:
        return self.predictor_.causes

    @property
    def default_times_(self) -> np.ndarray:
        return self.predictor_.default_times

    @property
    def last_time_(self) -> float:
        return self.predictor_.last_time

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
            X = as_frame(X)[[]] if self.nonparametric and X is not None else X
            labels = {"censored": self.censored, "causes": self.causes, "accept": self.accept}
            formula = None if self.nonparametric else self.formula
            fit_table(self, read_pair(X, y, sample_weight=sample_weight, formula=formula, **labels))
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
            Use at most this many posterior draws, evenly spaced, to save time. 0 gives the estimate
            without bands.

        Returns
        -------
        ndarray of shape (subjects, 1 + causes, times)
            Subjects come in order of first appearance. Index 0 of the middle axis is survival, and the others
            follow `causes_`. They sum to one. A model that steps at events gives NaN after follow-up.
        """
        with computing(self):
            times, paths, void = self._asked(X, times, landmark, periods)
            risks = self.predictor_.source(paths, "cif", max_draws, False).expected(times)
        return np.where(void | (times > self.predictor_.reach), np.nan, risks)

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
        """Curves for each subject, with pointwise bands.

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
            `kind`, ``lower`` and ``upper``. The bounds are NaN for a point estimate, and where the data
            cannot carry an interval.
        """
        with computing(self, level):
            times, paths, void = self._asked(X, times, landmark, periods)
            band = self.predictor_.band(paths, times, kind, level, max_draws)
        return tidy(band.without(void), kind, self.causes_, times, paths.ids)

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
        with computing(self, level):
            design, times = self.terms_.design(self._new_rows(X)), self.predictor_.horizons(times, landmark)
            paths = self.predictor_.paths(self.terms_.completed(design), landmark, periods)
            band = contrasts.mean_band(self.predictor_, paths, times, kind, level, max_draws)
        return tidy(band, kind, self.causes_, times).drop(columns="row")

    def predict_quantiles(
        self,
        X: Any,
        probabilities: Any = 0.5,
        level: float = 0.95,
        *,
        landmark: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
        causes: Any = None,
    ) -> pd.DataFrame:
        """The time by which an event of any cause has happened with each probability: by default, the median.

        With `causes`, only those are at work, as when the other modes of failure are designed out. That
        assumes that their hazards would stay as they are.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``probability``, ``time``, ``lower`` and ``upper``. The time is where
            the predicted survival falls to ``1 - probability``, and inf if it has not by 1,000 times the end
            of follow-up.
        """
        with computing(self, level):
            paths = self.predictor_.paths(self._new_rows(X), landmark, periods)
            return timing.quantiles(self.predictor_, paths, probabilities, level, max_draws, causes)

    def predict_ahead(
        self,
        X: Any,
        age: Any,
        ahead: Any,
        level: float = 0.95,
        *,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """Each subject's risk over the next stretch of its own time.

        Parameters
        ----------
        age : float, or array of one float for each subject
            The time until which each has been event-free.
        ahead : array-like
            The lengths of the stretches.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``cause``, ``ahead``, the ``time`` then, ``cif``, ``lower`` and
            ``upper``.
        """
        with computing(self, level):
            paths = self._aged(X, age, periods)
            return forecast.risks_ahead(self.predictor_, paths, check_times(ahead, "ahead"), level, max_draws)

    def forecast(
        self,
        X: Any,
        age: Any,
        ahead: Any,
        level: float = 0.95,
        *,
        count: Any = None,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The number of events to expect among some subjects, each of which stands for `count`.

        The other arguments are those of `predict_ahead`.

        Returns
        -------
        DataFrame
            Columns ``cause`` (``any`` is the total), ``ahead``, ``subjects``, ``expected``, and the
            prediction interval ``lower`` to ``upper``, which allows for chance and for the error of the
            model.
        """
        with computing(self, level):
            paths = self._aged(X, age, periods)
            if np.shape(count) not in ((), (len(paths),)):
                raise InputError(f"count needs one number for each of the {len(paths):,} subjects.")
            counts = read_amounts(
                pd.DataFrame({"weight": np.broadcast_to(1 if count is None else count, len(paths))}), "weight"
            )
            return forecast.forecast(
                self.predictor_, paths, counts, check_times(ahead, "ahead"), level, max_draws
            )

    def predict_remaining_life(
        self,
        X: Any,
        age: Any = 0.0,
        level: float = 0.95,
        *,
        periods: Any = None,
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The expected time to the event of subjects who have been event-free until their `age`.

        Returns
        -------
        DataFrame
            Columns ``row`` (or ``id``), ``age``, ``remaining``, ``lower`` and ``upper``. The time is inf if
            the event may never come.
        """
        with computing(self, level):
            paths = self._aged(X, age, periods)
            return timing.remaining_life(self.predictor_, paths, level, max_draws)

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
        seed = self.seed if random_state is None else random_state
        check_integer("random_state", seed, 0)
        with computing(self):
            paths = self.predictor_.paths(self._new_rows(X), landmark, periods)
            return timing.sampled_events(self.predictor_, paths, size, np.random.default_rng(seed))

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
        with computing(self, level):
            times, paths, void = self._asked(X, times, landmark, periods)
            band = timing.time_lost(self.predictor_, paths, times, level, max_draws)
        return tidy(band.without(void), "time_lost", self.causes_, times, paths.ids)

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
        with computing(self, level):
            model = self.predictor_
            designs = contrasts.with_values(model, X, column, (value, reference))
            sides = [model.paths(design, landmark, periods) for design in designs]
            return contrasts.contrast(model, sides, model.horizons(times, landmark), level, max_draws)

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
        with computing(self, level):
            times, (paths, values) = (
                self.predictor_.horizons(times),
                contrasts.along(self.predictor_, row, column, values),
            )
            band = self.predictor_.band(paths, times, kind, level, max_draws)
        table = tidy(band, kind, self.causes_, times)
        table.insert(0, "value", values[table.pop("row")])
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
            and ``p``; after several imputations also ``missing_information``.
        """
        with computing(self, level):
            times = self.predictor_.horizons(times, landmark)
            return effects(self.predictor_, X, times, level, y, landmark, max_draws)

    def hazard_ratios(self, X: Any, level: float = 0.95, *, y: Any = None) -> pd.DataFrame:
        """The table of ``hazard_ratios.csv``: how a typical subject's hazard ratios change.

        `X` and `y` are as for `effects`, and give its terms. The table is empty if hazards are proportional.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``covariate``, ``term``, ``along``, ``value``, ``time``, ``estimate``,
            ``lower`` and ``upper``. Where ``along`` is ``time``, a term runs through follow-up. Where it is
            ``value``, a number runs through its range against its median, at one time.
        """
        with computing(self, level):
            X, outcomes = (X, None) if y is None else self.predictor_.read(X, y)
            return Population.of(self.predictor_, X, outcomes).hazard_ratios(level)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The table of ``random_effects.csv``: each level's log hazard ratio against a typical level.

        Returns
        -------
        DataFrame
            Columns ``cause``, ``factor``, ``level``, ``subjects``, ``estimate``, ``lower`` and ``upper``.
        """
        with computing(self, level):
            return level_table(self.predictor_, level)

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
        with computing(self, level):
            sizes: dict[str, Any] = {"max_subjects": max_subjects, "max_draws": max_draws}
            return permutation_importance(self.predictor_, X, y, times, level, seed=self.seed, **sizes)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the IPCW Brier score, averaged over the causes and `default_times_`. Higher is better.

        With delayed entry, risks count from the earliest entry in `y`, as the metrics do.
        """
        with computing(self):
            (frame, outcomes), times = self.predictor_.read(X, y), self.default_times_
            if sample_weight is not None:
                outcomes = outcomes.weighted(sample_weight)
            start = float(outcomes.entry[outcomes.used].min(initial=self.last_time_))
            paths = Paths.entering(self.terms_.design(frame, lenient=True), start)
            risks = self.predictor_.source(paths, "cif", None, False).expected(np.maximum(times, start))
        return -float(np.nanmean(brier_score(outcomes, risks, times)))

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

    # What a model supplies.

    @abstractmethod
    def infer(self, training: Training) -> Fit:
        """Fit ``training.cohort``."""

    @abstractmethod
    def predictor(self, coding: Coding, fit: Fit) -> Predictor:
        """The predictor of a fit, whether it has just been made or loaded."""

    def pure_fit(self) -> Callable[..., Replicate] | None:
        """``(cohort, key, design, times)`` to curves, for a study to jit and vmap. Without one it loops."""
        return None

    def alternative(self, overall: bool, n_rows: int) -> str:
        """What to try after a misfit: of the curves `overall`, or else of the effects."""
        return "model=deep_wdr" if n_rows >= LARGE and not overall else "model=wdr"

    def check_outcomes(self, kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> None:
        """Refuse the kinds of outcome and of weight that the model cannot fit."""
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

    def check_terms(self, columns: Sequence[str]) -> None:
        """Refuse the terms of a formula over some columns that the model cannot fit."""
        if self.formula is not None and not self.nonparametric:
            for term in parse(self.formula, columns):
                if (special := term[0].special) in _FITTED_BY and special not in self.special_terms:
                    method = f" with inference={vars(self)['inference']}" if "inference" in vars(self) else ""
                    raise InputError(f"{self.title}{method} cannot fit {term[0]}. Use {_FITTED_BY[special]}.")

    @property
    def term_options(self) -> dict[str, Any]:
        """How its `Terms` are learnt."""
        formula, pool = None if self.nonparametric else self.formula, "group" in self.special_terms
        return {
            "standardise": self.standardise,
            "impute": self.imputations != 0,
            "formula": formula,
            "pool": pool,
        }

    def state(self) -> dict[str, Any]:
        return self.predictor_.to_json()

    def restored(self, terms: Terms, fit: Fit, state: Mapping[str, Any]) -> Predictor:
        return self.predictor(Coding.from_json(terms, state), fit)

    def _aged(self, X: Any, age: Any, periods: Any) -> Paths:
        """One row, or none for a model without covariates, serves any number of ages."""
        rows = self._new_rows(X)
        return self.predictor_.paths(rows.iloc[[0] * np.size(age)] if len(rows) == 1 else rows, age, periods)

    def _new_rows(self, X: Any) -> pd.DataFrame:
        if "first_row" not in (rows := self.terms_.rows(X)).attrs:  # a chunk is judged with the others
            ask(other_ranges(self.terms_, rows), self.accept, rows.attrs.get("source"))
        return rows

    def _asked(self, X: Any, times: Any, landmark: Any, periods: Any) -> tuple[np.ndarray, Paths, np.ndarray]:
        """The horizons, the subjects, and which of their figures are to be left empty."""
        rows, times = self._new_rows(X), self.predictor_.horizons(times, landmark)
        paths, void = self.predictor_.paths(rows, landmark, periods), np.zeros((1, 1, 1), bool)
        if "other_range" not in accepted(self.accept) and (far := impossible(self.terms_, rows)).any():
            void = np.bincount(Periods.read(periods, len(rows)).subject, far)[:, None, None] > 0
        if isinstance(landmark, str) and (past := times < paths.landmarks[:, None, None]).any():
            void = void | past
            notify(
                "before_landmark",
                "Times count from time 0, so a horizon before a subject's entry is left empty. For horizons "
                "that count from each subject's own time, use predict.ahead.",
                level="warning" if past.mean() > 0.5 else "info",
            )
        return times, paths, void
