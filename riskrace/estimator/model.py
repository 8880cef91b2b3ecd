"""What every estimator is asked for, whether it predicts curves or classes, and the steps that all take."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from riskrace.data.encoding import CovariateEncoder
from riskrace.errors import FitError, InputError, check_flag, check_integer, check_number
from riskrace.estimator.parameters import parameter_table
from riskrace.notices import Notice, collect_notices
from riskrace.numerics import evenly_spaced
from riskrace.posterior import Fit, Parameter
from riskrace.runtime.devices import compute, short_of_memory
from riskrace.sampling.convergence import judge_chains
from riskrace.sampling.stopping import advice

#: The settings with which a fit's memory grows, where a model has them.
_SIZES = (
    *("model.max_subrisks", "model.inducing", "model.width", "model.cells"),
    *("inference.chains", "inference.batch_size"),
)


class Model(Protocol):
    """A scikit-learn estimator whose ``fit`` works inside `fitting` and calls `set_encoder`."""

    outcome_kinds: ClassVar[frozenset[str]]
    inferences: ClassVar[tuple[str, ...]]
    standardise: bool
    device: str
    precision: str
    random_state: int
    fit_: Fit
    encoder_: CovariateEncoder
    diagnostics_: dict[str, Any]
    notices_: list[Notice]

    @property
    def title(self) -> str: ...
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...
    def save(self, path: str | os.PathLike[str]) -> None: ...
    def _check_settings(self) -> None: ...
    def _settings(self) -> dict[str, Any]: ...
    def _parameters(self) -> list[Parameter]: ...


def validate_settings(model: Model) -> None:
    """Refuse wrong values of the shared settings, and of the model's own."""
    check_flag("model.standardise", model.standardise)
    check_flag("model.keep_rows", getattr(model, "keep_rows", False))
    check_integer("seed", model.random_state, 0, 2**31 - 1)
    if hasattr(model, "inference") and model.inference not in model.inferences:
        raise InputError(
            f"{model.title} cannot be fitted with inference={model.inference}. "
            f"Use inference={' or '.join(model.inferences)}."
        )
    model._check_settings()


@contextmanager
def fitting(model: Model) -> Iterator[None]:
    """Check the settings and gather notices. A fit that fails leaves the estimator as it was."""
    validate_settings(model)
    before = dict(vars(model))
    try:
        with (
            collect_notices(forward=True) as notices,
            compute(model.device, model.precision),
            short_of_memory(_smaller_fit(model)),
        ):
            yield
            model.notices_ = notices
    except BaseException:
        model.__dict__ = before
        raise


def _smaller_fit(model: Model) -> str:
    lower = [name for name in _SIZES if vars(model).get(name.partition(".")[2]) is not None]
    advice = "Name fewer columns in data.covariates: a category takes one for each of its levels."
    advice += f" Or lower {' or '.join(lower)}." * bool(lower)
    if "map" in model.inferences and getattr(model, "inference", "map") != "map":
        advice += " inference=map needs far less."
    return advice


@contextmanager
def computing(model: Model) -> Iterator[None]:
    """Work with a fitted model on its device and in its precision."""
    check_is_fitted(model)
    advice = "Lower predict.max_draws, or give fewer predict.times or fewer rows in predict.path."
    with compute(model.device, model.precision), short_of_memory(advice):
        yield


def set_encoder(model: Model, encoder: CovariateEncoder) -> None:
    """Keep the encoder, and the attributes by which scikit-learn knows the covariates."""
    names = np.array(encoder.columns, dtype=object)
    vars(model).update(encoder_=encoder, feature_names_in_=names, n_features_in_=len(names))


def chosen_draws(model: Model, max_draws: int | None) -> np.ndarray:
    """The numbers of at most `max_draws` posterior draws, evenly spaced."""
    if max_draws is not None:
        check_integer("max_draws", max_draws, 1)
    return evenly_spaced(model.fit_.draws, max_draws)


def design_of(model: Model, X: Any) -> np.ndarray:
    """The encoded covariates of some rows. None is one row without any."""
    return model.encoder_.transform(pd.DataFrame(index=range(1)) if X is None else X)


def summary_of(model: Model, level: float) -> pd.DataFrame:
    """The table of a model's parameters."""
    check_number("level", level, below=1)
    with computing(model):
        return parameter_table(model._parameters(), model.fit_.chains, level)


def parameter_draws(model: Model) -> dict[str, np.ndarray]:
    """The draws of each parameter that has any."""
    return {one.name: one.draws for one in model._parameters() if one.draws is not None}


def accept_messy_tables(tags: Any) -> Any:
    """Tell scikit-learn that text and missing cells are welcome."""
    tags.target_tags.required = True
    tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
    return tags


def require_finite(model: Model, *values: Any) -> None:
    """Refuse the draws of a sampler that has left the range of its floats."""
    if not all(np.isfinite(part).all() for part in values):
        raise FitError(
            f"{model.title[0].upper()}{model.title[1:]} reached values that are not finite. "
            "Try model.standardise=true, model.priors=default or precision=float64."
        )


def judge(model: Model, traces: Callable[[], dict[str, np.ndarray]]) -> None:
    """Set ``diagnostics_``. Chains are judged by their identifiable parameters and the draws in `traces`."""
    fit = model.fit_
    if fit.chains:
        named = {
            one.name: one.draws for one in model._parameters() if one.monitored and one.draws is not None
        }
        risks = traces()
        by_chain = {name: np.reshape(draws, (fit.chains, -1)) for name, draws in (named | risks).items()}
        verdict = judge_chains(by_chain, advice(model._settings(), fit.info.get("stopped")))
        errors = [one["mcse"] for one in verdict["quantities"] if one["name"] in risks]
        listed = [name.replace("_", " ") for name in dict.fromkeys(name.partition("[")[0] for name in named)]
        verdict["covers"] = " and ".join(filter(None, [", ".join(listed), f"{len(risks)} predictions"]))
        verdict["covers"] += " for typical and extreme subjects"
        verdict["max_mcse"] = max(errors, default=None)
    else:
        verdict = {"converged": bool(fit.info.get("converged", True)), "remedy": fit.info.get("remedy")}
    model.diagnostics_ = verdict | {"model": fit.info}


def would_converge(model: Model, finish: Callable[[], None]) -> bool:
    """The verdict that `finish` reaches on some draws of a fit in progress, without its notices."""
    with collect_notices():
        finish()
    return bool(model.diagnostics_["converged"])
