"""What every model shares, whether it predicts curves or classes."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from riskrace.data.encoding import CovariateEncoder
from riskrace.devices import compute
from riskrace.errors import InputError, check_flag, check_integer, check_number
from riskrace.export import to_arviz
from riskrace.notices import collect_notices
from riskrace.posterior import Fit, Parameter, parameter_table
from riskrace.storage import save_model


class Model(BaseEstimator, ABC):
    """Settings, devices, notices, parameters and storage.

    A subclass stores its settings in a keyword-only ``__init__``, those annotated below among them. Its
    ``fit`` works inside `_fitting`, calls `_set_encoder`, and leaves `fit_` and `diagnostics_`.

    Attributes
    ----------
    diagnostics_ : dict
        Whether the fit ``converged``; for MCMC also ``max_rhat``, ``min_ess`` and a ``remedy``.
    notices_ : list of Notice
        What was changed, left out or found doubtful in fitting.
    """

    #: The `riskrace.cohort.OUTCOME_KINDS` that the model can fit.
    outcome_kinds: ClassVar[frozenset[str]] = frozenset()
    #: The values that `inference` can take.
    inferences: ClassVar[tuple[str, ...]] = ()

    standardise: bool
    device: str
    precision: str
    random_state: int

    fit_: Fit
    diagnostics_: dict[str, Any]

    @property
    def title(self) -> str:
        """The model's name in words."""
        return type(self).__name__

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters on the user's scale: name, mean, sd, lower, upper, ess and rhat."""
        check_number("level", level, below=1)
        with self._computing():
            return parameter_table(self._parameters(), self.fit_.chains, level)

    def to_arviz(self) -> Any:
        """The posterior draws as ArviZ data. Needs the ``arviz`` extra."""
        with self._computing():
            return to_arviz(self._arviz_groups(), self.fit_.chains)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a zip file that `riskrace.load` reads."""
        check_is_fitted(self)
        save_model(self, path)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    # What a model supplies.

    def _check_settings(self) -> None:
        """Refuse wrong values of the model's own settings."""

    def _settings(self) -> dict[str, Any]:
        """The settings in force. A model fills in those whose default depends on another."""
        return self.get_params(deep=False)

    @abstractmethod
    def _parameters(self) -> list[Parameter]:
        """The parameters on the user's scale."""

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        """ArviZ groups of named arrays, each with all draws along its first axis."""
        return {"posterior": {one.name: one.draws for one in self._parameters() if one.draws is not None}}

    @abstractmethod
    def _stored(self) -> dict[str, Any]:
        """What must be saved beside the settings, the encoder and `fit_`, as JSON-able values."""

    @abstractmethod
    def _restore(self, stored: Mapping[str, Any]) -> None:
        """Undo `_stored`."""

    # The steps that all models take.

    def _validate_settings(self) -> None:
        check_flag("model.standardise", self.standardise)
        check_integer("seed", self.random_state, 0, 2**31 - 1)
        if hasattr(self, "inference") and self.inference not in self.inferences:
            raise InputError(
                f"{self.title} cannot be fitted with inference={self.inference}. "
                f"Use inference={' or '.join(self.inferences)}."
            )
        self._check_settings()

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Check the settings and gather notices. A fit that fails leaves the estimator as it was."""
        self._validate_settings()
        before = dict(vars(self))
        try:
            with collect_notices(forward=True) as notices, compute(self.device, self.precision):
                yield
                self.notices_ = notices
        except BaseException:
            self.__dict__ = before
            raise

    @contextmanager
    def _computing(self) -> Iterator[None]:
        check_is_fitted(self)
        with compute(self.device, self.precision):
            yield

    def _set_encoder(self, encoder: CovariateEncoder) -> None:
        self.encoder_ = encoder
        self.feature_names_in_ = np.array(encoder.columns, dtype=object)
        self.n_features_in_ = len(encoder.columns)

    def _chosen_draws(self, max_draws: int | None) -> np.ndarray:
        """The numbers of at most `max_draws` posterior draws, evenly spaced."""
        if max_draws is not None:
            check_integer("max_draws", max_draws, 1)
        count = min(self.fit_.draws, max_draws or self.fit_.draws)
        return np.arange(count) * self.fit_.draws // max(count, 1)
