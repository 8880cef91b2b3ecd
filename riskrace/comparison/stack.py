"""A weighted average of models, as a model."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from riskrace.cohort import OUTCOME_KINDS, Cohort
from riskrace.comparison.folds import Folds, split_counts
from riskrace.comparison.held_out import CrossValidation, cross_validate
from riskrace.comparison.stacking import best_weights
from riskrace.curves import Curves
from riskrace.data.outcomes import outcome_columns, validate_outcomes
from riskrace.data.table import Table
from riskrace.errors import InputError, check_choice, check_integer, suggest
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.mixture import gathered, mixed
from riskrace.estimator.model import chosen_draws, computing, validate_settings
from riskrace.estimator.registry import build_model, import_model
from riskrace.estimator.storage import built, described
from riskrace.estimator.survival import unchecked
from riskrace.notices import collect_notices, notify
from riskrace.posterior import Fit, Parameter
from riskrace.runtime.checkpoint import checkpoint_scope
from riskrace.runtime.packaged import group_options

_DRAWS = 400
#: A member without a point estimate gives the mean of this many draws, so many at a time.
_MEAN_DRAWS, _AT_ONCE = 256, 64
#: The weights are judged at these quantiles of the event times, and averaged over this many resamples.
_HORIZONS, _RESAMPLES = (0.1, 0.3, 0.5, 0.7, 0.9), 200
#: A member with less weight is not worth its fit.
_LEAST_WEIGHT = 0.02
#: A fold needs a posterior mean and no bands, so its chains are short unless the member sets these.
_SHORT_CHAINS = {"chains": 2, "warmup": 300, "draws": 50, "thin": 4, "max_seconds": 0}
#: The stack sets these for its members, which so share its labels and its design.
_SHARED = ("censored", "causes", "standardise", "keep_rows", "resolution", "device", "random_state")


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
    _smooth = False  # each member reads the resolution for itself

    members: Sequence[str | Mapping[str, Any]] = ("wdr", "cox", "deep_wdr")
    folds: int = 5

    weights_: pd.Series = field(init=False)
    members_: dict[str, SurvivalEstimator] = field(init=False)

    # Settings.

    def _check_settings(self) -> None:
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the weights, and fit the members to all rows. The arguments are those of any model."""
        if sample_weight is not None:
            columns = outcome_columns(y, self.censored)[0]
            if "weight" not in columns and np.shape(sample_weight) == (len(columns),):  # or it is refused
                y, sample_weight = columns.assign(weight=np.asarray(sample_weight)), None
                y.attrs["names"] = y.attrs["names"] | {"weight": "sample_weight"}
        return super().fit(X, y, sample_weight)

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        raise NotImplementedError("A stack hands the table itself to its members.")

    def _fit_table(self, frame: pd.DataFrame, y: Any, cohort: Cohort) -> Fit:
        with collect_notices():  # `fit` has given these
            y = outcome_columns(y, self.censored)[0].set_axis(frame.index)
            y.attrs = {**y.attrs, "reviewed": True}
            outcomes = validate_outcomes(y, censored=self.censored, causes=self.causes)
        table = Table(frame, y, outcomes, None, frame.attrs.get("source", "y"))
        with unchecked():
            self.weights_ = self._weights(table)
            models = self._unfitted(short=False)
            self.members_ = {name: models[name] for name in self.weights_.index[self.weights_ > 0]}
            for name, member in self.members_.items():
                with checkpoint_scope(name), collect_notices() as notices:
                    member.fit(frame, y)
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
        return Fit(self._arrays(), draws=draws, approximate=draws > 0, info=info)

    def _weights(self, table: Table) -> pd.Series:
        outcomes, models = table.outcomes, self._unfitted(short=True)
        weights = pd.Series(0.0, list(models), name="weight")
        for name, model in list(models.items()):
            try:
                model._check_kinds(outcomes.kinds, outcomes.weightings)
            except InputError as error:
                del models[name]
                if not models:
                    raise
                notify("model_left_out", f"{name} is left out: {str(error).partition('. ')[0]}.")
        if len(models) > 1:
            table = split_counts(table, self.folds, self.random_state)
            folds = Folds.of(table, self.folds, self.random_state)
            trial = CrossValidation(table, folds, np.unique(outcomes.event_quantiles(_HORIZONS)), 100)
            records = cross_validate(models, trial, pairs=False)
            risks = np.array([record.pooled(trial) for record in records.values()])
            everyone = np.ones(len(table.outcomes), bool)
            weights[list(records)] = best_weights(risks, trial, everyone, _RESAMPLES, self.random_state)
        else:
            weights[list(models)] = 1.0
        weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
        return weights / weights.sum()

    # Storage.

    def _arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{number}/{name}": array
            for number, member in enumerate(self.members_.values())
            for name, array in member.fit_.arrays.items()
        }

    @property
    def _holds_rows(self) -> bool:
        return any(member._holds_rows for member in self.members_.values())

    def _drop_rows(self, times: Any) -> None:
        self.members_ = {name: copy.copy(member) for name, member in self.members_.items()}
        for member in self.members_.values():
            if member._holds_rows:
                member._drop_rows(times)
        self.fit_ = replace(self.fit_, arrays=self._arrays())

    def _stored(self) -> dict[str, Any]:
        members = [described(member)[0] for member in self.members_.values()]
        return super()._stored() | {
            "names": list(self.weights_.index),
            "weights": self.weights_.tolist(),
            "members": members,
        }

    def _restore(self, stored: Mapping[str, Any]) -> None:
        super()._restore(stored)
        self.weights_ = pd.Series(stored["weights"], stored["names"], float, name="weight")
        self.members_ = {}
        names = self.weights_.index[self.weights_ > 0]
        for number, (name, document) in enumerate(zip(names, stored["members"], strict=True)):
            arrays = {key: self.fit_.arrays[f"{number}/{key}"] for key in document["shapes"]}
            self.members_[name] = built(document, arrays)
        self.fit_ = replace(self.fit_, arrays=self._arrays())

    # What follows from the members.

    @property
    def _remembers_entry(self) -> bool:  # type: ignore[override]
        return any(member._remembers_entry for member in self.members_.values())

    @property
    def _has_point_curves(self) -> bool:
        return True

    @property
    def _compiles_curves(self) -> bool:
        return any(member._compiles_curves for member in self.members_.values())

    def _curves(self, draws: np.ndarray | None, design: np.ndarray, *when: np.ndarray) -> Curves:
        """Some draws, or the weighted mean of the members' estimates."""
        members, weights = list(self.members_.values()), self.weights_[list(self.members_)].to_numpy()
        if draws is None:
            return mixed([_estimate(member, design, when) for member in members], weights)
        edges, place = np.r_[0, weights.cumsum()], (draws + 0.5) / _DRAWS
        owners = np.searchsorted(edges, place) - 1
        within = (place - edges[owners]) / weights[owners]

        def of(number: int, places: np.ndarray) -> Curves:
            count = members[number].fit_.draws
            return _curves_of(
                members[number], (within[places] * count).astype(int).clip(0, count - 1), design, when
            )

        return gathered(owners, of)

    def _draw_curves(self, design: np.ndarray, times: np.ndarray, draws: np.ndarray) -> Curves:
        return self._curves(draws, design, times)

    def _point_curves(self, design: np.ndarray, times: np.ndarray) -> Curves:
        return self._curves(None, design, times)

    def _period_curves(
        self,
        design: np.ndarray,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        return self._curves(draws, design, entry, start, times)

    def _parameters(self) -> list[Parameter]:
        return [Parameter(f"weight[{name}]", estimate=weight) for name, weight in self.weights_.items()]


def _estimate(member: SurvivalEstimator, design: np.ndarray, when: Sequence[np.ndarray]) -> Curves:
    if member._has_point_curves:
        return _curves_of(member, None, design, when)
    draws = chosen_draws(member, _MEAN_DRAWS)
    parts = np.array_split(draws, -(-len(draws) // _AT_ONCE))
    means = [mixed([_curves_of(member, part, design, when)], [1]) for part in parts]
    return mixed(means, [len(part) / len(draws) for part in parts])


def _curves_of(
    member: SurvivalEstimator, draws: np.ndarray | None, design: np.ndarray, when: Sequence[np.ndarray]
) -> Curves:
    """`when` holds the times, after each row's entry and start if it has them."""
    design = design if member.encoder_.features else design[:, :0]
    with computing(member):
        if len(when) == 1:
            return Curves(*map(np.asarray, member._curves_of(draws)(design, when[0])))
        return Curves(*map(np.asarray, member._period_curves(design, when[0], when[1], when[2], draws)))
