"""The part of the racing estimator that looks back at outcomes: their unknown parts, and their likelihood."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from racing.map_fit import RacingMap
from racing.pointwise import subject_log_likelihood
from racing.unknowns import unknown_outcomes
from riskrace.cohort import OUTCOME_KINDS, UNKNOWN_CAUSE, Cohort
from riskrace.data.encoding import as_frame
from riskrace.data.outcomes import Outcomes, validate_outcomes
from riskrace.errors import InputError, check_number

_STORED_FIELDS = ("design", "entry", "time", "upper", "cause", "subject")


class RacingOutcomes(RacingMap):
    """Incomplete outcomes for `racing.DelegateRacing`."""

    outcome_kinds = frozenset(OUTCOME_KINDS)

    def impute_outcomes(
        self, X: Any, y: Any, level: float = 0.95, *, max_draws: int | None = 200
    ) -> pd.DataFrame:
        """The posterior of each cause and each event time that `y` leaves unknown.

        Parameters
        ----------
        X, y
            As for `fit`, and usually the same data.
        level : float
            The probability inside the interval of a time.
        max_draws : int or None
            Use at most this many posterior draws, evenly spaced. None takes all.

        Returns
        -------
        DataFrame
            One line for each event of unknown cause, unknown time or censored to an interval, and each cause
            that it may have. ``row`` counts the rows of `y` from 0, and ``probability`` is that of the
            ``cause``. Given that cause, ``time`` is the median time of the event, between ``lower`` and
            ``upper``. A time that was seen fills all three.
        """
        check_number("level", level, below=1)
        with self._computing():
            outcomes = validate_outcomes(y, censored=self.censored_, causes=self.causes_)
            frame = as_frame(pd.DataFrame(index=range(len(outcomes))) if X is None else X)
            if len(frame) != len(outcomes):
                raise InputError(f"X has {len(frame):,} rows and y has {len(outcomes):,}. They must match.")
            cohort, kept = jax.device_get(super()._cohort(frame, outcomes).merged())
            unknown = np.flatnonzero(cohort.hidden | (cohort.cause == UNKNOWN_CAUSE))
            draws = self._chosen_draws(max_draws)
            racing = self._racing(self._stored_rows(draws if len(draws) else None))
            levels = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
            probabilities, times = unknown_outcomes(racing, cohort.take(unknown), levels)
        rows = np.flatnonzero(outcomes.used)[kept[unknown]]
        known = outcomes.cause[rows, None]
        event, cause = np.nonzero((known == UNKNOWN_CAUSE) | (known == np.arange(1, len(self.causes_) + 1)))
        row = rows[event]
        times = np.clip(times[event, cause].T * self.time_scale_, outcomes.time[row], outcomes.upper[row])
        table = {
            "row": row,
            "cause": pd.Index(self.causes_)[cause],
            "probability": probabilities[event, cause],
        }
        return pd.DataFrame(table | dict(zip(("time", "lower", "upper"), times, strict=True)))

    def _cohort(self, frame: pd.DataFrame, outcomes: Outcomes) -> Cohort:
        """Each row draws fresh gamma rates, so a row that was split for no reason is joined again."""
        return super()._cohort(frame, outcomes).merged()[0]

    def _training_arrays(self, cohort: Cohort) -> dict[str, np.ndarray]:
        """What a `Fit` must hold to give each subject's likelihood later."""
        return {f"training_{name}": np.asarray(getattr(cohort, name)) for name in _STORED_FIELDS}

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        groups = super()._arviz_groups()
        if "training_time" not in self.fit_.arrays:
            return groups
        rows = {name: self.fit_.arrays[f"training_{name}"] for name in _STORED_FIELDS}
        cohort = Cohort(**rows, weight=np.ones_like(rows["time"]), n_causes=len(self.causes_))  # type: ignore[arg-type]
        masks = {"delayed_entry": cohort.entry, "interval": cohort.hidden, "unknown_cause": cohort.cause < 0}
        cohort = replace(cohort, kinds=frozenset(kind for kind, mask in masks.items() if mask.any()))
        pointwise = subject_log_likelihood(self._racing(), cohort, self.time_scale_)
        return groups | {"log_likelihood": {"outcome": pointwise}}
