"""Fitting a survival model to a cohort that stays on disk."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from riskrace.cohort import Cohort
from riskrace.data.outcomes.events import code_events
from riskrace.data.outcomes.resolution import find_steps
from riskrace.data.outcomes.validation import Outcomes, validate_outcomes
from riskrace.data.table import table_of
from riskrace.errors import InputError
from riskrace.estimator.fitting import cohort_for, fit_cohort
from riskrace.estimator.model import fitting
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.notices import collect_notices, notify
from riskrace.prediction.chained import Laws, imputed, lag_of, missing_share
from riskrace.prediction.coding import Coding
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.fingerprint import fingerprint
from riskrace.streaming.batches import Optimised
from riskrace.streaming.scan import Scan


class _Counts(NamedTuple):
    """What a chunk held. `causes` counts the used rows' subjects by code, from the unknown cause up."""

    causes: np.ndarray
    rows: int
    subjects: int
    last_time: float
    n_exact: float = 0
    kinds: frozenset[str] = frozenset()


class StreamedCohort:
    """A cohort after the first pass. `table` is its sample, which settles the labels and the covariates."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        for key in filter(data.get, ("group", "treatment")):
            raise InputError(
                f"data.{key} needs the whole table in memory. Set data.stream=false, or leave it out."
            )
        self.scan = scan = Scan(data)
        try:
            with collect_notices() as notices:
                self.table = table_of(scan.sample, scan.layout, data, scan.census, scan.left_out)
        except InputError:  # name the first rows at fault in the table, not those in the sample
            with collect_notices():
                _, causes, censored = code_events(self._y(scan.sample), data["censored"], data["causes"])
                for _, frame in scan.chunks():
                    self._outcomes(frame, censored, causes)
            raise
        for notice in notices:
            if notice.count is None:  # the others come from the second pass, with their true counts
                notify(**notice.to_json())

    def fit(self, model: SurvivalEstimator, checkpoints: Checkpoints) -> dict[str, Any]:
        """Fit an estimator that learns from batches, and count the cohort as ``summary.json`` does."""
        table = self.table
        with fitting(model):
            model.check_outcomes(frozenset(), table.outcomes.weightings)
            if "count" in table.outcomes.weightings - model.weightings:
                raise InputError(
                    f"{model.title} cannot honour data.count while streaming. Set data.stream=false."
                )
            model.check_terms(list(table.X))
            terms = self.scan.terms(table.X, **model.term_options)
            coding = Coding.learn(terms, table.outcomes, model.standardise).named_as(table)
            self._steps = find_steps(table.outcomes, model.resolution)
            if self._steps:
                self._steps.announce()
            with collect_notices():
                design, outcomes = terms.design(table.X), self._widened(table.outcomes)
            laws, (complete,) = imputed(terms, design, outcomes, 1, model.seed)
            share, sweeps = missing_share(design, outcomes), 1 + lag_of(design, outcomes)
            coding = replace(coding, terms=laws.terms, imputations=int(share > 0), missing=share)
            sample = cohort_for(model, coding, complete, outcomes)
            batches, told = self.scan.batches(
                cast(Optimised, model), sample, partial(self._encode, model, coding, laws, sweeps)
            )
            with batches:
                kinds = frozenset(kind for chunk in told for kind in chunk.kinds)
                model.check_outcomes(kinds)
                coding = replace(
                    coding, last_time=max(coding.last_time, *(chunk.last_time for chunk in told))
                )
                batches.sample = replace(sample, kinds=kinds)
                n_exact = sum(chunk.n_exact for chunk in told)
                fit_cohort(model, table, coding, [sample], checkpoints, batches, n_exact)
        unknown, _, *events = np.sum([chunk.causes for chunk in told], axis=0).tolist()
        return {
            "rows": self.scan.n_rows,
            "rows_used": sum(chunk.rows for chunk in told),
            "subjects": sum(chunk.subjects for chunk in told),
            "events": dict(zip(model.causes_, events, strict=True)),
            "events_of_unknown_cause": unknown,
        }

    def _widened(self, outcomes: Outcomes) -> Outcomes:
        if self._steps is None:
            return outcomes
        return self._steps.widen(outcomes, float(self.table.outcomes.event_times().max()))

    def _y(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.scan.layout.outcome_table(frame)

    def _outcomes(self, frame: pd.DataFrame, censored: Any, causes: Any) -> Outcomes:
        return validate_outcomes(
            self._y(frame), censored=censored, causes=causes, shortest=self.scan.shortest
        )

    def _encode(
        self, model: SurvivalEstimator, coding: Coding, laws: Laws, sweeps: int, frame: pd.DataFrame
    ) -> tuple[Cohort | None, _Counts]:
        outcomes = self._outcomes(frame, coding.censored, coding.causes)
        used = outcomes.used
        sizes = np.ones(used.sum()) if outcomes.count is None else outcomes.count[used]
        counts = _Counts(
            np.bincount(outcomes.cause[used] + 1, sizes, len(coding.causes) + 2).astype(np.int64),
            len(sizes),
            int(sizes[np.unique(outcomes.subject[used], return_index=True)[1]].sum()),
            float(np.where(np.isfinite(outcomes.upper), outcomes.upper, outcomes.time)[used].max(initial=0)),
        )
        outcomes = self._widened(outcomes)
        if not outcomes.used.any():
            return None, counts
        design = coding.terms.design(frame)
        rng = np.random.default_rng([model.seed, int(fingerprint(outcomes.time), 16)])
        for _ in range(sweeps):
            design = laws.redrawn(design, outcomes, rng)
        cohort = cohort_for(model, coding, design, outcomes)
        return cohort, counts._replace(n_exact=cohort.n_exact, kinds=cohort.kinds)
