"""How a cohort's covariates, causes and times are put to a model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from riskrace.cohort import Cohort
from riskrace.data.design.matrix import Design
from riskrace.data.design.terms import Terms, paired_frame
from riskrace.data.outcomes.validation import Outcomes, validate_outcomes
from riskrace.data.table import Table
from riskrace.intervals import Evidence
from riskrace.prediction.horizons import horizons, round_horizons
from riskrace.runtime.fingerprint import fingerprint


@dataclass(frozen=True, eq=False, kw_only=True)
class Coding:
    """What is learnt of a cohort before any model is fitted. A model's times are divided by `time_scale`."""

    terms: Terms
    causes: tuple[Any, ...]
    censored: Any
    time_scale: float
    last_time: float
    default_times: np.ndarray
    evidence: Evidence = Evidence()
    #: The imputations of the training rows, and the largest share of them that lacked a covariate.
    imputations: int = 0
    missing: float = 0.0
    #: What the user calls the unit of time, and each cause; and the landmark from which the cohort counts.
    unit: str | None = None
    labels: tuple[str | None, ...] = ()
    landmark: float | None = None
    #: By this the training cohort is known again.
    digest: str | None = None

    def named_as(self, table: Table) -> Self:
        """The same, with what only the settings of a table say."""
        labels = tuple(map(table.labels.get, self.causes))
        return replace(self, unit=table.unit, labels=labels, landmark=table.landmark)

    @staticmethod
    def learn(terms: Terms, outcomes: Outcomes, standardise: bool) -> "Coding":
        """The default times lie near the quartiles of the event times, and the time scale is the median."""
        known = np.where(np.isfinite(outcomes.upper), outcomes.upper, outcomes.time)[outcomes.used]
        if len(events := outcomes.event_times()):
            quartiles = outcomes.event_quantiles([0.25, 0.5, 0.75])
        else:  # every event's time is unknown
            events = known[known > 0] if (known > 0).any() else np.ones(1)
            quartiles = np.quantile(events, [0.25, 0.5, 0.75])
        return Coding(
            terms=terms,
            causes=outcomes.causes,
            censored=outcomes.censored,
            time_scale=float(quartiles[1]) if standardise else 1.0,
            last_time=(last := float(max(known.max(), events.max()))),
            default_times=round_horizons(outcomes, quartiles, last),
            digest=digest_of(outcomes),
        )

    @staticmethod
    def from_json(terms: Terms, state: Mapping[str, Any]) -> "Coding":
        """The coding that `to_json` described."""
        own: dict[str, Any] = {name: float(state[name]) for name in ("time_scale", "last_time")}
        own |= {"causes": tuple(state["causes"]), "censored": state["censored"]}
        own |= {"imputations": int(state.get("imputations", 0)), "missing": float(state.get("missing", 0))}
        own |= {
            "unit": state.get("unit"),
            "labels": tuple(state.get("labels", ())),
            "landmark": state.get("landmark"),
            "digest": state.get("digest"),
        }
        own["evidence"] = Evidence(*(tuple(map(float, part)) for part in state.get("evidence", ())))
        return Coding(terms=terms, default_times=np.asarray(state["default_times"], np.float64), **own)

    def to_json(self) -> dict[str, Any]:
        """All but the terms."""
        return {one.name: getattr(self, one.name) for one in fields(Coding)[1:]}

    @property
    def reach(self) -> float:
        """The time after which the model has no estimate."""
        return np.inf

    def horizons(self, times: Any, landmark: Any = None) -> np.ndarray:
        """The times asked for, or else the default ones that follow the landmark."""
        return horizons(
            times,
            self.landmark if landmark is None else landmark,
            self.default_times,
            self.last_time,
            self.reach,
        )

    def read(self, X: Any, y: Any) -> tuple[pd.DataFrame, Outcomes]:
        """Rows like the training rows, read with their labels."""
        outcomes = validate_outcomes(y, censored=self.censored, causes=self.causes)
        return paired_frame(None if X is None else self.terms.rows(X), len(outcomes)), outcomes

    def cohort(self, design: Design, outcomes: Outcomes) -> Cohort:
        """The informative rows, on the model's time scale."""
        if len(self.terms.cuts):
            outcomes, rows = outcomes.split_at(self.terms.cuts)
            design = design[rows]
        used = outcomes.used
        parts = self.terms.expanded(design, outcomes.entry)[slice(None) if used.all() else used].parts
        return Cohort.of(
            parts.pop("matrix"),
            outcomes.time[used] / self.time_scale,
            outcomes.cause[used],
            len(self.causes),
            entry=outcomes.entry[used] / self.time_scale,
            upper=outcomes.upper[used] / self.time_scale,
            subject=np.unique(outcomes.subject[used], return_inverse=True)[1],
            kinds=outcomes.kinds,
            levels=tuple(len(one.levels) for one in self.terms.factors),
            **parts,
            **{name: getattr(outcomes, name)[used] for name in outcomes.weightings},
        )


def digest_of(outcomes: Outcomes) -> str:
    """A few letters that depend on all the times and events of a cohort, in any order."""
    signed = np.where(outcomes.cause != 0, outcomes.time, -outcomes.time)[outcomes.used]
    return fingerprint(np.sort(signed.astype(np.float32)))[:6]
