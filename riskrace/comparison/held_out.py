"""Fitting models without some folds, and predicting those folds."""

import json
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.base import clone

from riskrace.baselines import aalen_johansen
from riskrace.comparison.folds import Folds
from riskrace.curves import check_times
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.table import Table
from riskrace.errors import FitError, InputError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.model import computing
from riskrace.metrics.censoring import CensoringWeights
from riskrace.metrics.life_table import first_rows
from riskrace.notices import collect_notices, notify
from riskrace.prediction.paths import Paths
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.fingerprint import fingerprint
from riskrace.runtime.progress import progress_bar

#: Predictions for each subject, in the order of `CrossValidation.subjects`.
Risks = Float[np.ndarray, "subjects 1+causes times"]
#: Notices about the run, which a finished fold does not keep.
_ABOUT_THE_RUN = ("resumed", "checkpoint_unusable", "checkpoint_failed")


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A cohort, its folds, and the horizons at which models are tested on it."""

    table: Table
    folds: Folds
    times: np.ndarray
    max_draws: int | None = None

    @cached_property
    def subjects(self) -> np.ndarray:
        """The earliest row of each subject, whose covariates it is predicted from."""
        return np.unique(first_rows(self.table.outcomes))

    @cached_property
    def subject_of_row(self) -> np.ndarray:
        """Each row's subject, as a position in `subjects`."""
        return np.searchsorted(self.subjects, first_rows(self.table.outcomes))

    @cached_property
    def fold(self) -> np.ndarray:
        """The fold of each subject."""
        return self.folds.of_row[self.subjects]

    @cached_property
    def start(self) -> float:
        """The earliest entry. The data say nothing of the time before it, so risks count from then."""
        return float(self.table.outcomes.entry[self.table.outcomes.used].min())

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """The covariates, with those categories declared that the rows outside some two folds lack."""
        X = self.table.X.copy(deep=False)
        encoder = Terms.plain(X)
        for column in encoder.columns:
            if not encoder.is_numeric(column):
                values = encoder.read(X, column)
                spread = pd.Series(self.folds.of_row).groupby(values, observed=True).nunique()
                if (spread <= 2).any():
                    X[column] = values.array
        return X

    @cached_property
    def identity(self) -> str:
        """A digest of all that a fit can depend on, beside its model."""
        frame = pd.concat([self.table.X, self.table.y], axis=1)
        cells = pd.util.hash_pandas_object(frame, index=False).to_numpy()
        columns = [(name, str(kind)) for name, kind in frame.dtypes.items()]
        return fingerprint(columns, cells, self.folds.of_row, self.times, self.max_draws)

    def without_covariates(self) -> Risks:
        """The Aalen-Johansen curves of the other folds."""
        outcomes = self.table.outcomes
        others = (outcomes.take(self.folds.of_row != fold) for fold in range(len(self.folds)))
        with collect_notices():
            return np.array([aalen_johansen(training, self.times) for training in others])[self.fold]


@dataclass
class Record:
    """What one model has done so far.

    Attributes
    ----------
    risks
        For each set of folds that was left out of a fit, the predictions for the subjects in them.
    notices
        For each fit, its first message of each code.
    warnings
        The codes that some fit gave as a warning.
    """

    risks: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)
    notices: list[dict[str, str]] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)
    converged: int = 0
    seconds: float = 0.0

    def pooled(self, trial: CrossValidation, without: int | None = None) -> Risks:
        """Each subject's prediction by a fit that saw neither its fold nor the fold `without`."""
        risks = np.empty((len(trial.subjects), 1 + len(trial.table.outcomes.causes), len(trial.times)))
        for fold in range(len(trial.folds)):
            held = tuple(sorted({fold, fold if without is None else without}))
            risks[trial.fold == fold] = self.risks[held][trial.fold[np.isin(trial.fold, held)] == fold]
        return risks


def scored_horizons(given: Any, weights: CensoringWeights) -> np.ndarray:
    """Sorted horizons, of which some can be scored. Says what the scores will mean."""
    times, table = np.unique(check_times(given, "predict.times")), weights.table
    if not len(table.event_times):
        raise InputError("No event has a known time, so no model can be scored.")
    known, start = [bool(np.isfinite(weights.at(time)[0]).all()) for time in times], table.entry.min()
    span = f"Follow-up runs from {start:.6g} to {table.exit.max():.6g}"
    if not (known & (times >= table.event_times[0])).any():
        raise InputError(
            f"No model can be scored at predict.times. {span}, and the first event is at "
            f"{table.event_times[0]:.6g}. Choose times between that event and the end of follow-up."
        )
    if not all(known):
        late = ", ".join(f"{time:.6g}" for time in times[np.logical_not(known)])
        notify("no_score", f"{span}. Nobody is under observation at {late}, so the scores there are empty.")
    if start > 0:
        notify("risks_from_entry", f"Risks count from time {start:.6g}, when the first subject enters.")
    return times


def risks_from(
    model: SurvivalEstimator, X: pd.DataFrame, times: np.ndarray, start: float, max_draws: int | None
) -> Risks:
    """The risks of subjects who enter at `start`. Steps stay level if a fold's follow-up ends early."""
    with computing(model):
        paths = Paths.entering(model.terms_.design(X), start)
        return model.predictor_.source(paths, "cif", max_draws, False).expected(np.maximum(times, start))


def cross_validate(
    models: Mapping[str, SurvivalEstimator],
    trial: CrossValidation,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    *,
    pairs: bool,
) -> dict[str, Record]:
    """Fit every model without each fold and, with `pairs`, without each two. A model that fails drops out."""
    sets = [held for size in range(1, 2 + pairs) for held in combinations(range(len(trial.folds)), size)]
    records = {name: Record() for name in models}
    with progress_bar(len(sets) * len(models), "fit", "cross-validating") as bar:
        for held in sets:  # folds on the outside, so that a model that refuses the data does so early
            for name, model in models.items():
                where = f"without fold {' and '.join(str(trial.folds.labels[fold]) for fold in held)}"
                try:
                    if name in records:
                        _add_fit(
                            records[name], model, trial, held, checkpoints.within(name, trial.identity, held)
                        )
                except InputError as error:
                    raise InputError(f"{name}, fitted {where}: {error}") from error
                except FitError as error:
                    del records[name]
                    if not records:
                        raise FitError(f"No model could be fitted. {name}, {where}: {error}") from error
                    notify(
                        "model_failed",
                        f"{name} is left out, since its fit {where} failed: {error}",
                        level="warning",
                    )
                bar.update()
    return records


def gather_notices(records: Mapping[str, Record], known: Collection[str]) -> None:
    """Give one notice for each thing that came up in the fits, unless its code is `known` already."""
    found: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for name, record in records.items():
        for code, message in (item for fit in record.notices for item in fit.items()):
            if code not in known:
                found.setdefault((code, name if code == "convergence" else ""), []).append((name, message))
    for (code, _), cases in found.items():
        names = list(dict.fromkeys(name for name, _ in cases))
        total = sum(len(records[name].notices) for name in names)
        example = ", for example" if len({message for _, message in cases}) > 1 else ""
        level = "warning" if any(code in records[name].warnings for name in names) else "info"
        notify(
            code,
            f"In {len(cases)} of {total} fits of {', '.join(names)}{example}: {cases[0][1]}",
            level=level,
        )


def _add_fit(
    record: Record,
    model: SurvivalEstimator,
    trial: CrossValidation,
    held: tuple[int, ...],
    checkpoints: Checkpoints,
) -> None:
    saved = checkpoints.next("a fold")
    if (found := saved.load(like=(0, 0))) is None:
        risks, facts = _fit(model, trial, held, checkpoints)
        saved.save((risks, np.frombuffer(json.dumps(facts).encode(), np.uint8)))
    else:
        risks, facts = found[0], json.loads(found[1].tobytes())
    record.risks[held] = risks
    record.notices.append(facts["notices"])
    record.warnings.update(facts["warnings"])
    record.converged += facts["converged"]
    record.seconds += facts["seconds"]


def _fit(
    model: SurvivalEstimator, trial: CrossValidation, held: tuple[int, ...], checkpoints: Checkpoints
) -> tuple[np.ndarray, dict[str, Any]]:
    table, started = trial.table, time.perf_counter()
    training, new = ~np.isin(trial.folds.of_row, held), trial.subjects[np.isin(trial.fold, held)]
    model = clone(model).set_params(censored=table.outcomes.censored, causes=list(table.outcomes.causes))
    with collect_notices() as notices:
        outcomes = validate_outcomes(y := table.y[training], censored=model.censored, causes=model.causes)
        fit_table(
            model,
            Table(trial.covariates[training], y, outcomes, None, table.source),
            checkpoints,
            check=False,
        )
        risks = risks_from(model, trial.covariates.iloc[new], trial.times, trial.start, trial.max_draws)
    if not np.isfinite(risks).all():
        raise FitError(f"{model.title} gave risks that are not finite. Try precision=float64.")
    messages: dict[str, str] = {}
    for notice in notices:
        if notice.code in _ABOUT_THE_RUN:
            notify(**notice.to_json())
        else:
            messages.setdefault(notice.code, notice.message)
    converged = bool(model.diagnostics_["converged"])
    warnings = [notice.code for notice in notices if notice.level == "warning"]
    facts = {"notices": messages, "warnings": warnings, "converged": converged}
    return risks, facts | {"seconds": time.perf_counter() - started}
