"""A fitted classifier: its probabilities, subtypes and parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from racing.classifier.layers import from_arrays, widen
from racing.classifier.prediction import blocks
from racing.classifier.summaries import named_draws
from racing.model.likelihood import Racing, take
from racing.subrisks.pooling import Subrisk, subrisks_of
from riskrace.curves import equal_tails
from riskrace.data.cells import to_label
from riskrace.data.design.covariates import Feature
from riskrace.posterior import Parameter
from riskrace.prediction.predictor import Fitted
from riskrace.runtime.devices import on_cpu


def as_shown(classes: np.ndarray) -> list[Any]:
    """The classes as text shows them, so 1 for 1.0."""
    return [label if isinstance(label, str) else to_label(label) for label in classes.tolist()]


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassPredictor(Fitted):
    """The draws are aligned and centred, after the mode if there is one. `sizes` counts the training rows."""

    classes: np.ndarray
    sizes: list[int]

    def parameters(self) -> list[Parameter]:
        events = self.fit.arrays["events"]
        found = named_draws(self.racing, events, self.subtypes(), self.labels, self._features)
        if not self.has_mode:
            return [Parameter(name, draws, monitored=False) for name, draws in found]
        return [  # shares are known at the mode only
            Parameter(name, draws[1:] if self.fit.draws and not name.startswith("share[") else None, draws[0])
            for name, draws in found
        ]

    @property
    def racing(self) -> Racing:
        log_weights, coefficients = self.fit.arrays["log_weights"], self.fit.arrays["coefficients"]
        return Racing(log_weights, coefficients, np.ones_like(log_weights))  # type: ignore[arg-type]

    @property
    def has_mode(self) -> bool:
        return not self.fit.chains

    @property
    def labels(self) -> list[Any]:
        return as_shown(self.classes)

    @property
    def _features(self) -> list[Feature]:
        """The columns of the design, those of the earlier layers included."""
        features = list(self.terms.features)
        for number, layer in enumerate(from_arrays(self.fit.arrays), 1):
            for (j, k), centre, scale in zip(layer.origins, layer.centres, layer.scales, strict=True):
                name = f"softplus(layer {number}, {self.labels[j]}, subtype {k})"
                features.append(Feature(name, name, "numeric", centre, scale))
        return features

    def subtypes(self) -> list[Subrisk]:
        return subrisks_of(self.racing, self.fit.arrays["events"])

    def keys(self, subtypes: Sequence[Subrisk]) -> dict[str, np.ndarray]:
        classes, numbers = np.array([(one.cause, one.number) for one in subtypes]).T
        return {"class": self.classes[classes], "subtype": numbers}

    def centres(self, subtypes: Sequence[Subrisk]) -> np.ndarray:
        """The mean encoded row of each subtype."""
        centres, sizes = self.fit.arrays["centres"], self.fit.arrays["events"].mean(axis=0) + 1e-12
        places = [(one.cause, one.components) for one in subtypes]
        return np.array([sizes[place] @ centres[place] / sizes[place].sum() for place in places])

    def design(self, X: Any) -> np.ndarray:
        return widen(self.terms.design(X).matrix, from_arrays(self.fit.arrays))

    def numbers(self, max_draws: int | None) -> np.ndarray:
        """The places in the arrays of the mode, if there is one, and of the draws to use."""
        chosen = self.chosen_draws(max_draws)
        return np.append(0, chosen + 1) if self.has_mode else chosen

    def _band(self, values: np.ndarray, level: float) -> np.ndarray:
        """The estimate and the bounds around it, from values by `numbers`."""
        estimate = values[: 1 if self.has_mode else None].mean(axis=0, dtype=np.float64)
        if not self.fit.draws or from_arrays(self.fit.arrays):  # draws miss the doubt about earlier layers
            return np.stack([estimate, np.nan * estimate, np.nan * estimate])
        lower, upper = equal_tails(values[int(self.has_mode) :], level)
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def tidy(
        self, X: Any, level: float, max_draws: int | None, keys: dict[str, np.ndarray], select: Callable
    ) -> pd.DataFrame:
        """One line for each row and each of the probabilities that `select` takes from a block."""
        design, width = self.design(X), len(keys["class"])
        band = np.empty((3, len(design), width))
        for rows, chances in blocks(take(self.racing, self.numbers(max_draws)), design, on_cpu()):
            band[:, rows] = self._band(select(chances), level)
        columns = {"row": np.repeat(np.arange(len(design)), width)}
        columns |= {name: np.tile(values, len(design)) for name, values in keys.items()}
        columns |= dict(zip(("probability", "lower", "upper"), band.reshape(3, -1), strict=True))
        return pd.DataFrame(columns, copy=False)
