"""A weighted average of models, as a model."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from riskrace.cohort import OUTCOME_KINDS
from riskrace.comparison.folds import Folds, split_counts
from riskrace.comparison.held_out import CrossValidation, cross_validate
from riskrace.comparison.stacking import best_weights
from riskrace.data.design.terms import Terms
from riskrace.data.table import Table
from riskrace.errors import InputError, check_choice, check_integer, suggest
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import Training, fit_table
from riskrace.estimator.model import validate_settings
from riskrace.estimator.registry import build_model, import_model
from riskrace.estimator.storage import built, described
from riskrace.notices import collect_notices, notify
from riskrace.posterior import Fit
from riskrace.prediction.coding import Coding
from riskrace.prediction.mixture import Member, Mixture, numbered
from riskrace.prediction.predictor import Predictor
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.packaged import group_options

_DRAWS = 400
#: The weights are judged at these quantiles of the event times, and averaged over this many resamples.
_HORIZONS, _RESAMPLES = (0.1, 0.3, 0.5, 0.7, 0.9), 200
#: A member with less weight is not worth its fit.
_LEAST_WEIGHT = 0.02
#: A fold needs a posterior mean and no bands, so its chains are short unless the member sets these.
_SHORT_CHAINS = {"chains": 2, "warmup": 300, "draws": 50, "thin": 4, "max_seconds": 0}
#: The stack sets these for its members.
_SHARED = (
    "censored",
    "causes",
    "standardise",
    "keep_rows",
    "resolution",
    "imputations",
    "formula",
    "device",
    "random_state",
)


@dataclass(kw_only=True, repr=False, eq=False)
class Stack(SurvivalEstimator):
    """A weighted average of models, whose weights come from cross-validation within the training rows.

    Its bands mix its members' draws in proportion to their weights.

    Parameters
    ----------
    members : sequence
        Names of models, or dicts such as ``{"model": "wdr", "inference": "map"}``, which may hold a ``name``.
        One that cannot fit the outcomes is left out, with a notice.
    folds : int
        The number of folds.

    Attributes
    ----------
    weights_ : Series
        The weight of each member, by name.
    members_ : dict
        The fitted members that have any weight, by name.

    Examples
    --------
    >>> from riskrace.data import load_dataset
    >>> X, y = load_dataset("melanoma")
    >>> Stack(members=["cox", "aalen_johansen"]).fit(X, y).weights_.idxmax()
    'cox'
    """

    title = "Stack of models"
    outcome_kinds = frozenset(OUTCOME_KINDS)
    weightings = frozenset({"count", "weight", "cluster"})
    stepped = True  # each member reads the resolution for itself
    pools = 1  # and imputes for itself

    members: Sequence[str | Mapping[str, Any]] = ("wdr", "cox", "deep_wdr")
    folds: int = 5

    weights_: pd.Series = field(init=False)
    members_: dict[str, SurvivalEstimator] = field(init=False)
    predictor_: Mixture = field(init=False)

    @property
    def special_terms(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({"group"}).intersection(
            *(one.special_terms for one in self._unfitted(short=False).values())
        )

    # Settings.

    def check_settings(self) -> None:
        check_integer("model.folds", self.folds, 2)
        self._unfitted(short=False)

    def _unfitted(self, *, short: bool) -> dict[str, SurvivalEstimator]:
        if isinstance(self.members, str) or not isinstance(self.members, Sequence) or not self.members:
            raise InputError("model.members must list some models, such as 'model.members=[wdr,cox]'.")
        models: dict[str, SurvivalEstimator] = {}
        for entry in self.members:
            own = dict(entry) if isinstance(entry, Mapping) else {"model": entry}
            kind, name = own.pop("model", None), own.pop("name", None)
            name = str(name or " ".join([str(kind), *(f"{key}={value}" for key, value in own.items())]))
            if name in models:
                raise InputError(f"model.members has '{name}' twice. Name one: {{model:{kind},name:other}}.")
            models[name] = self._member(kind, own, short)
        return models

    def _member(self, kind: Any, own: Mapping[str, Any], short: bool) -> SurvivalEstimator:
        check_choice("Each of model.members", kind, group_options("model"))
        model_class = import_model(group_options("model")[kind]["_target_"])
        if not issubclass(model_class, SurvivalEstimator) or issubclass(model_class, Stack):
            raise InputError(f"{kind} cannot be a member of a stack. Take it out of model.members.")
        accepted = inspect.signature(model_class).parameters.keys() - set(_SHARED)
        for key in sorted(own.keys() - accepted):
            raise InputError(f"In model.members, {kind} cannot be given '{key}'.{suggest(key, accepted)}")
        model = build_model(kind, **own, **{key: getattr(self, key) for key in _SHARED})
        sampled = short and getattr(model, "inference", None) in ("gibbs", "nuts")
        defaults = _SHORT_CHAINS if sampled else {}
        model.set_params(**{key: defaults[key] for key in (defaults.keys() & accepted) - own.keys()})
        try:
            validate_settings(model)
        except InputError as error:
            raise InputError(f"In model.members, {kind}: {error}") from error
        return model

    # Fitting.

    def infer(self, training: Training) -> Fit:
        self.weights_ = self._weights(training.table, training.checkpoints)
        models = self._unfitted(short=False)
        self.members_ = {name: models[name] for name in self.weights_.index[self.weights_ > 0]}
        for name, member in self.members_.items():
            with collect_notices() as notices:
                fit_table(member, training.table, training.checkpoints.within(name), check=False)
            for notice in notices:
                if notice.level == "warning":  # the stack's own check of fit answers for the rest
                    level = "info" if member.diagnostics_["converged"] else "warning"
                    notify(notice.code, f"The member {name}: {notice}", notice.count, level)
        members = list(self.members_.values())
        doubtful = [name for name, member in self.members_.items() if not member.diagnostics_["converged"]]
        info = {"converged": not doubtful, "weights": self.weights_.to_dict()}
        if doubtful:
            info["remedy"] = f"Give {' and '.join(doubtful)} a longer fit in model.members."
        draws = _DRAWS if all(member.fit_.draws for member in members) else 0
        return Fit(numbered([one.predictor_ for one in members]), draws, approximate=draws > 0, info=info)

    def predictor(self, coding: Coding, fit: Fit) -> Mixture:
        members = {name: Member(one.predictor_, one.precision) for name, one in self.members_.items()}
        return Mixture(**vars(coding), fit=fit, members=members, weights=self.weights_.to_dict())

    def _weights(self, table: Table, checkpoints: Checkpoints) -> pd.Series:
        outcomes, models = table.outcomes, self._unfitted(short=True)
        weights = pd.Series(0.0, list(models), name="weight")
        for name, model in list(models.items()):
            try:
                model.check_outcomes(outcomes.kinds, outcomes.weightings)
            except InputError as error:
                del models[name]
                if not models:
                    raise
                notify("model_left_out", f"{name} is left out: {str(error).partition('. ')[0]}.")
        if len(models) > 1:
            table = split_counts(table, self.folds, self.seed)
            folds = Folds.of(table, self.folds, self.seed)
            trial = CrossValidation(table, folds, np.unique(outcomes.event_quantiles(_HORIZONS)), 100)
            records = cross_validate(models, trial, checkpoints, pairs=False)
            risks = np.array([record.pooled(trial) for record in records.values()])
            everyone = np.ones(len(table.outcomes), bool)
            weights[list(records)] = best_weights(risks, trial, everyone, _RESAMPLES, self.seed)
        else:
            weights[list(models)] = 1.0
        weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
        return weights / weights.sum()

    # Storage.

    def state(self) -> dict[str, Any]:
        members = {name: copy.copy(member) for name, member in self.members_.items()}
        for name, member in members.items():  # which may be about to be saved without its rows
            member.predictor_ = self.predictor_.members[name].predictor
        own = {"names": list(self.weights_.index), "weights": self.weights_.tolist()}
        return super().state() | own | {"members": [described(member)[0] for member in members.values()]}

    def restored(self, terms: Terms, fit: Fit, state: Mapping[str, Any]) -> Predictor:
        self.weights_ = pd.Series(state["weights"], state["names"], float, name="weight")
        members = [
            built(document, {key: fit.arrays[f"{number}/{key}"] for key in document["shapes"]})
            for number, document in enumerate(state["members"])
        ]
        self.members_ = dict(zip(self.weights_.index[self.weights_ > 0], members, strict=True))
        arrays = numbered([member.predictor_ for member in members])
        return super().restored(terms, replace(fit, arrays=arrays), state)
