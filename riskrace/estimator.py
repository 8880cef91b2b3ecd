"""The scikit-learn estimator that every survival model extends."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.convergence import judge_chains
from riskrace.data.encoding import CovariateEncoder, as_frame
from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.derived import DerivedPredictions
from riskrace.devices import make_key
from riskrace.errors import FitError, InputError
from riskrace.metrics import brier_score
from riskrace.models import models_supporting
from riskrace.paths import Paths
from riskrace.posterior import Fit, Replicate

if TYPE_CHECKING:
    from riskrace.report import Section

_PROBE_ROWS = 4


class SurvivalEstimator(DerivedPredictions):
    """Validation and fitting, shared by all models of a time to an event. Its bases do the predicting.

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

    def score(self, X: Any, y: Any) -> float:
        """Minus the IPCW Brier score, averaged over the causes and `default_times_`. Higher is better."""
        risks = self.predict_cumulative_incidence(X)
        outcomes = validate_outcomes(y, censored=self.censored_, causes=self.causes_)
        return -float(np.nanmean(brier_score(outcomes, risks, self.default_times_)))

    # What a model supplies.

    @abstractmethod
    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        """Fit the informative rows, whose times are divided by `time_scale_`."""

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
        if fit.info.get("remedy"):
            self.diagnostics_["remedy"] = fit.info["remedy"]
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
            blocks = self._source(Paths.of(probe), "cif", None).blocks(self.default_times_)
            risks = np.concatenate([draws.cif for _, _, draws, _ in blocks if draws is not None], axis=1)
        if not np.isfinite(risks).all():
            raise FitError(f"{self.title} gave risks that are not finite. Try precision=float64.")
        for row, cause, column in np.ndindex(risks.shape[1:]):
            name = f"risk of cause {self.causes_[cause]} by {self.default_times_[column]:.4g}"
            traces[f"{name} (example subject {row + 1})"] = risks[:, row, cause, column]
        return {name: np.reshape(draws, (self.fit_.chains, -1)) for name, draws in traces.items()}
