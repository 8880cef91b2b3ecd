"""What follows from a fitted classifier, however it was fitted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from racing.classifier.labels import UNLABELLED, as_labels, code_classes
from racing.classifier.layers import from_arrays, widen
from racing.classifier.prediction import blocks, by_class
from racing.classifier.summaries import named_draws
from racing.model import Racing
from racing.subrisks import Subrisk, subrisks_of
from racing.summaries import take
from riskrace.base import Model
from riskrace.curves import equal_tails
from riskrace.data.cells import to_label
from riskrace.data.encoding import Feature
from riskrace.devices import local_devices
from riskrace.errors import InputError, check_number
from riskrace.notices import Notice
from riskrace.posterior import Parameter


class ClassifierPosterior(ClassifierMixin, Model):
    """The predictions, parameters and report of `racing.DelegateRacingClassifier`.

    The arrays of `fit_` hold aligned and centred draws along their first axis. A fit by optimisation has its
    mode there first, before any draws around it.
    """

    classes_: np.ndarray
    _sizes: list[int]

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]

    def predict_proba(self, X: Any, *, max_draws: int | None = None) -> np.ndarray:
        """The probability of each class, with axes (rows, classes) and in the order of `classes_`.

        Parameters
        ----------
        X : DataFrame or array
            Covariates. The columns of a DataFrame go by name.
        max_draws : int, optional
            Use at most this many posterior draws, evenly spaced, to save time.
        """
        with self._computing():
            design, numbers = self._design(X), self._numbers(max_draws)
            draws = take(self._racing, numbers[:1] if self._has_mode else numbers)
            result = np.empty((len(design), len(self.classes_)))
            for rows, chances in blocks(draws, design, self._on_cpu):
                result[rows] = by_class(chances).mean(axis=0)
        return result

    def predict_bands(self, X: Any, level: float = 0.95, *, max_draws: int | None = None) -> pd.DataFrame:
        """`predict_proba` with credible intervals that hold the probability `level`.

        Returns
        -------
        DataFrame
            Columns ``row``, ``class``, ``probability``, ``lower`` and ``upper``. The bounds are NaN for a
            point estimate.
        """
        check_is_fitted(self)
        return self._tidy(X, level, max_draws, {"class": self.classes_}, by_class)

    def predict_subtypes(self, X: Any, level: float = 0.95, *, max_draws: int | None = None) -> pd.DataFrame:
        """`predict_bands` for each ``subtype`` of each class. They add up to the class's probability."""
        check_is_fitted(self)
        subtypes = self._subtypes()

        def by_subtype(chances: np.ndarray) -> np.ndarray:
            return np.stack([chances[:, :, one.cause, one.components].sum(-1) for one in subtypes], axis=-1)

        return self._tidy(X, level, max_draws, self._keys(subtypes), by_subtype)

    def subtypes(self) -> pd.DataFrame:
        """The subtypes that the data establish, indexed by ``class`` and ``subtype``, the largest first.

        Returns
        -------
        DataFrame
            The ``share`` of its class that each holds, then the mean of each feature among its training rows.
        """
        check_is_fitted(self)
        subtypes, features = self._subtypes(), self.encoder_.features
        centres = self._centres(subtypes) * [feature.scale for feature in features]
        centres += [feature.centre for feature in features]
        return pd.DataFrame(
            np.column_stack([[one.share.mean() for one in subtypes], centres]),
            pd.MultiIndex.from_frame(pd.DataFrame(self._keys(subtypes))),
            ["share", *(f"mean {feature.name}" for feature in features)],
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows put in the right class, among those that have one."""
        predicted = self.predict_proba(X).argmax(axis=1) + 1
        codes = code_classes(as_labels(y), self.classes_)
        if len(codes) != len(predicted):
            raise InputError(f"X has {len(predicted):,} rows and y has {len(codes):,}. They must match.")
        weights = (codes != UNLABELLED) * np.asarray(1 if sample_weight is None else sample_weight)
        if not weights.any():
            raise InputError("y has no row with a class to score.")
        return float(np.average(predicted == codes, weights=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _parameters(self) -> list[Parameter]:
        events = self.fit_.arrays["events"]
        found = named_draws(self._racing, events, self._subtypes(), self._labels, self._features)
        if not self._has_mode:
            return [Parameter(name, draws, monitored=monitored) for name, draws, monitored in found]
        return [  # shares are known at the mode only
            Parameter(
                name, draws[1:] if self.fit_.draws and not name.startswith("share[") else None, draws[0]
            )
            for name, draws, _ in found
        ]

    def _report(
        self, X: pd.DataFrame, y: Any, *, source: str, notices: Sequence[Notice], level: float
    ) -> str:
        """The page that describes the fit to these training rows."""
        from racing.classifier.reporting import render_report

        return render_report(self, X, code_classes(as_labels(y), self.classes_), source, notices, level)

    def _class_sizes(self) -> dict[Any, int]:
        """The number of training rows in each class."""
        return dict(zip(self._labels, self._sizes, strict=True))

    def _stored(self) -> dict[str, Any]:
        return {"classes": self.classes_, "sizes": self._sizes}

    def _restore(self, stored: Mapping[str, Any]) -> None:
        self.classes_, self._sizes = np.array(stored["classes"]), list(stored["sizes"])

    @property
    def _racing(self) -> Racing:
        log_weights, coefficients = self.fit_.arrays["log_weights"], self.fit_.arrays["coefficients"]
        return Racing(log_weights, coefficients, np.ones_like(log_weights))  # type: ignore[arg-type]

    @property
    def _has_mode(self) -> bool:
        return not self.fit_.chains

    @property
    def _on_cpu(self) -> bool:
        return local_devices(self.device)[0].platform == "cpu"

    @property
    def _labels(self) -> list[Any]:
        """The classes as text shows them, so 1 for 1.0."""
        return [label if isinstance(label, str) else to_label(label) for label in self.classes_.tolist()]

    @property
    def _features(self) -> list[Feature]:
        """The columns of the design, those of the earlier layers included."""
        features = list(self.encoder_.features)
        for number, layer in enumerate(from_arrays(self.fit_.arrays), 1):
            for (j, k), centre, scale in zip(layer.origins, layer.centres, layer.scales, strict=True):
                name = f"softplus(layer {number}, {self._labels[j]}, subtype {k})"
                features.append(Feature(name, name, "numeric", centre, scale))
        return features

    def _subtypes(self) -> list[Subrisk]:
        return subrisks_of(self._racing, self.fit_.arrays["events"])

    def _keys(self, subtypes: Sequence[Subrisk]) -> dict[str, np.ndarray]:
        classes, numbers = np.array([(one.cause, one.number) for one in subtypes]).T
        return {"class": self.classes_[classes], "subtype": numbers}

    def _centres(self, subtypes: Sequence[Subrisk]) -> np.ndarray:
        """The mean encoded row of each subtype."""
        centres, sizes = self.fit_.arrays["centres"], self.fit_.arrays["events"].mean(axis=0) + 1e-12
        places = [(one.cause, one.components) for one in subtypes]
        return np.array([sizes[place] @ centres[place] / sizes[place].sum() for place in places])

    def _design(self, X: Any) -> np.ndarray:
        design = self.encoder_.transform(pd.DataFrame(index=range(1)) if X is None else X)
        return widen(design, from_arrays(self.fit_.arrays))

    def _numbers(self, max_draws: int | None) -> np.ndarray:
        """The places in the arrays of the mode, if there is one, and of the draws to use."""
        chosen = self._chosen_draws(max_draws)
        return np.append(0, chosen + 1) if self._has_mode else chosen

    def _band(self, values: np.ndarray, level: float) -> np.ndarray:
        """The estimate and the bounds around it, from values by `_numbers`."""
        estimate = values[: 1 if self._has_mode else None].mean(axis=0, dtype=np.float64)
        if not self.fit_.draws:
            return np.stack([estimate, np.nan * estimate, np.nan * estimate])
        lower, upper = equal_tails(values[int(self._has_mode) :], level)
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def _tidy(
        self, X: Any, level: float, max_draws: int | None, keys: dict[str, np.ndarray], select: Callable
    ) -> pd.DataFrame:
        """One line for each row and each of the probabilities that `select` takes from a block."""
        check_number("level", level, below=1)
        with self._computing():
            design, width = self._design(X), len(keys["class"])
            band = np.empty((3, len(design), width))
            for rows, chances in blocks(take(self._racing, self._numbers(max_draws)), design, self._on_cpu):
                band[:, rows] = self._band(select(chances), level)
        columns = {"row": np.repeat(np.arange(len(design)), width)}
        columns |= {name: np.tile(values, len(design)) for name, values in keys.items()}
        columns |= dict(zip(("probability", "lower", "upper"), band.reshape(3, -1), strict=True))
        return pd.DataFrame(columns, copy=False)
