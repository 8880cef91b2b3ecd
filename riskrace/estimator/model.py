"""What every estimator is, whether it predicts curves or classes, and the blocks in which it works."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from riskrace.data.design.terms import Terms
from riskrace.data.questions import accepted
from riskrace.errors import FitError, InputError, check_flag, check_integer, check_number
from riskrace.notices import Notice, collect_notices
from riskrace.posterior import Fit
from riskrace.prediction.predictor import Fitted
from riskrace.quantities.arviz import to_arviz
from riskrace.quantities.parameters import parameter_table, pooled_table
from riskrace.runtime.devices import compute, device_after, short_of_memory
from riskrace.sampling.convergence import judge_chains
from riskrace.sampling.stopping import advice

#: The settings with which a fit's memory grows, where a model has them.
_SIZES = (
    *("model.max_subrisks", "model.inducing", "model.width", "model.cells"),
    *("inference.chains", "inference.batch_size"),
)


@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(BaseEstimator, ABC):
    """Settings and, once fitted, a frozen `predictor_` to which it forwards."""

    #: The `riskrace.cohort.OUTCOME_KINDS` that the model can fit.
    outcome_kinds: ClassVar[frozenset[str]] = frozenset()
    #: Which of "count", "weight" and "cluster" the fit honours. Without "count", it is given repeated rows.
    weightings: ClassVar[frozenset[str]] = frozenset()
    #: The values that `inference` can take.
    inferences: ClassVar[tuple[str, ...]] = ()

    standardise: bool = True
    device: str = "auto"
    precision: str = "float64"
    random_state: int | None = 0

    predictor_: Fitted = field(init=False)
    diagnostics_: dict[str, Any] = field(init=False)
    notices_: list[Notice] = field(init=False)
    history_: pd.DataFrame = field(init=False)

    @property
    def title(self) -> str:
        """The model's name in words."""
        return type(self).__name__

    @property
    def seed(self) -> int:
        """`random_state`, for which None is 0."""
        return 0 if self.random_state is None else self.random_state

    @property
    def fit_(self) -> Fit:
        """The fitted arrays, and the facts of the fit in ``info``."""
        return self.predictor_.fit

    @property
    def terms_(self) -> Terms:
        return self.predictor_.terms

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.array(self.terms_.columns, dtype=object)

    @property
    def n_features_in_(self) -> int:
        return len(self.terms_.columns)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters on the user's scale: name, mean, sd, lower, upper, ess and rhat."""
        with computing(self, level):
            tables = [parameter_table(one.all_parameters(), one.fit, level) for one in self.predictor_.each]
        return pooled_table(tables, level)

    def to_arviz(self) -> Any:
        """The posterior draws as ArviZ data. Needs the ``arviz`` extra."""
        with computing(self):
            return to_arviz(self.predictor_.arviz_groups(), self.fit_.chains)

    # What a model may refine.

    def check_settings(self) -> None:
        """Refuse wrong values of the model's own settings."""

    def settings_in_force(self) -> dict[str, Any]:
        """The settings. A model fills in those whose default depends on another, or on the fit."""
        return self.get_params(deep=False)

    def judge(self, fitted: Fitted, traces: Callable[[], dict[str, np.ndarray]]) -> dict[str, Any]:
        """The ``diagnostics_`` of a fit. Chains go by its identifiable parameters, and by `traces`."""
        if not (fit := fitted.fit).chains:
            converged = bool(fit.info.get("converged", True))
            return {"converged": converged, "remedy": fit.info.get("remedy"), "model": fit.info}
        named = {
            one.name: one.draws for one in fitted.all_parameters() if one.monitored and one.draws is not None
        }
        require_finite(self, *(risks := traces()).values())
        by_chain = {
            name: np.reshape(fit.steadied(draws), (fit.chains, -1)) for name, draws in (named | risks).items()
        }
        verdict = judge_chains(
            by_chain, advice(self.settings_in_force(), fit.info.get("stopped")), fit.info.get("starts")
        )
        # The imputations that chains pass through are a sample too.
        others = max(len(np.unique(fit.arrays.get("imputation", 0))) - 1, 1)
        moves = {name: np.std(draws - fit.steadied(draws)) / np.sqrt(others) for name, draws in risks.items()}
        errors = [
            float(np.hypot(one["mcse"], moves[one["name"]]))
            for one in verdict["quantities"]
            if one["name"] in risks
        ]
        listed = [name.replace("_", " ") for name in dict.fromkeys(name.partition("[")[0] for name in named)]
        verdict["covers"] = " and ".join(filter(None, [", ".join(listed), f"{len(risks)} predictions"]))
        verdict["covers"] += " for typical and extreme subjects"
        return verdict | {"max_mcse": max(errors, default=None), "model": fit.info}

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What is saved beside the settings, the terms and the fit."""

    @abstractmethod
    def restored(self, terms: Terms, fit: Fit, state: Mapping[str, Any]) -> Fitted:
        """The predictor that was saved."""

    def __getstate__(self) -> dict[str, Any]:
        if self.__sklearn_is_fitted__() and self.predictor_.holds_rows and not vars(self).get("keep_rows"):
            return vars(self) | {"predictor_": self.predictor_.shareable()}
        return vars(self).copy()

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy stays in this process and keeps everything."""
        twin = object.__new__(type(self))
        twin.__dict__ = vars(self).copy()
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "predictor_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags


def validate_settings(model: Estimator) -> None:
    """Refuse wrong values of the shared settings, and of the model's own."""
    check_flag("model.standardise", model.standardise)
    check_flag("model.keep_rows", vars(model).get("keep_rows", False))
    if (imputations := vars(model).get("imputations", "auto")) != "auto":
        check_integer("data.imputations, unless it is auto,", imputations, 0, 200)
    accepted(vars(model).get("accept"))
    check_integer("seed", model.seed, 0, 2**31 - 1)
    if "inference" in vars(model) and (method := vars(model)["inference"]) not in model.inferences:
        raise InputError(
            f"{model.title} cannot be fitted with inference={method}. "
            f"Use inference={' or '.join(model.inferences)}."
        )
    model.check_settings()


@contextmanager
def fitting(model: Estimator, rows: float = np.inf) -> Iterator[None]:
    """Check the settings and gather notices. A fit that fails leaves the estimator as it was."""
    validate_settings(model)
    before = dict(vars(model))
    model.__dict__.pop("history_", None)
    try:
        with (
            collect_notices(forward=True) as notices,
            compute(model.device, model.precision, rows),
            short_of_memory(_smaller_fit(model)),
        ):
            yield
            model.notices_ = notices
    except BaseException:
        model.__dict__ = before
        raise


def _smaller_fit(model: Estimator) -> str:
    lower = [name for name in _SIZES if vars(model).get(name.partition(".")[2]) is not None]
    advice = "Name fewer columns in data.covariates: a category takes one for each of its levels."
    advice += f" Or lower {' or '.join(lower)}." * bool(lower)
    if "map" in model.inferences and getattr(model, "inference", "map") != "map":
        advice += " inference=map needs far less."
    return advice


@contextmanager
def computing(model: Estimator, level: float = 0.95) -> Iterator[None]:
    """Work with a fitted model on its device and in its precision, for intervals of some `level`."""
    check_is_fitted(model)
    check_number("level", level, below=1)
    advice = "Lower predict.max_draws, or give fewer predict.times or fewer rows in predict.path."
    device = device_after(model.device, vars(model).get("notices_", ()))
    with compute(device, model.precision), short_of_memory(advice):
        yield


def require_finite(model: Estimator, *values: Any) -> None:
    """Refuse the draws of a sampler that has left the range of its floats."""
    if not all(np.isfinite(part).all() for part in values):
        raise FitError(
            f"{model.title[0].upper()}{model.title[1:]} reached values that are not finite. "
            "Try model.standardise=true, model.priors=default or precision=float64."
        )
