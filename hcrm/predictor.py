"""Fitted mixture hazards: their curves and parameters."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from hcrm.model.curves import Draw, expected_curves, measure_curves
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from riskrace.curves import Curves
from riskrace.data.design.matrix import Design
from riskrace.posterior import Coefficients, Parameter
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.ratio_terms import ratio_terms

#: The power of the time unit in each kernel parameter's own unit.
_TIME_POWERS = {"decay": -1, "height": -1, "bandwidth": 1}

_measure_curves = jax.jit(measure_curves, static_argnames="kernel")
_expected_curves = jax.jit(expected_curves, static_argnames="kernel")


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardPredictor(Predictor):
    kernel: str
    priors: Priors
    closed_form: bool
    shared: bool

    def _draws(self, chosen: np.ndarray | slice = slice(None)) -> Draw:
        arrays = self.fit.arrays
        return Draw._make(arrays[name][chosen] if name in arrays else None for name in Draw._fields)

    @property
    def has_point(self) -> bool:
        return "rates" in self.fit.arrays and self.closed_form

    def curves(self, design: Design, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        edges = self.fit.arrays["edges"]
        if draws is not None:
            return _measure_curves(self._draws(draws), edges, design.matrix, times, kernel=self.kernel)
        placed = jax.device_put((self._draws(), edges))
        rows, which = np.unique(design.matrix, axis=0, return_inverse=True)
        means = [_expected_curves(*placed, self.priors, row, times, kernel=self.kernel) for row in rows]
        return Curves(*(np.stack(parts)[which.ravel()][None] for parts in zip(*means, strict=True)))

    @property
    def holds_rows(self) -> bool:
        """A rate sums the relative risks of those at risk, so its changes over time tell them one by one."""
        return "rates" in self.fit.arrays and bool(self.terms.features)

    def without_rows(self, times: Any = None) -> Self:
        arrays = {name: array for name, array in self.fit.arrays.items() if not name.endswith("rates")}
        return self.with_arrays(arrays)

    def coefficients(self) -> Coefficients:
        draws = self.fit.arrays["coefficients"].astype(float)
        draws = np.broadcast_to(draws, (len(draws), len(self.causes), draws.shape[2]))
        return Coefficients(draws.mean(axis=0), draws)

    def locations(self) -> np.ndarray:
        return self.fit.arrays["events"].any(axis=1).sum(axis=1)

    def parameters(self) -> list[Parameter]:
        arrays = self.fit.arrays
        prefixes = [""] if self.shared else [f"{cause}, " for cause in self.causes]
        terms, changes = ratio_terms(self.terms)
        logs = (arrays["coefficients"] @ changes.T).transpose(1, 2, 0)
        parameters = [
            Parameter(f"log_hazard_ratio[{prefix}{term}]", draws)
            for prefix, ratios in zip(prefixes, logs, strict=True)
            for term, draws in zip(terms, ratios, strict=True)
        ]
        latent = {
            "locations": self.locations().astype(float),
            "concentration": arrays["concentration"] / self.time_scale,
            **{
                f"kernel_{name}": draws * self.time_scale ** _TIME_POWERS[name]
                for name, draws in zip(KERNELS[self.kernel], arrays["kernel"].T, strict=True)
            },
        }
        return [*parameters, *(Parameter(name, draws, monitored=False) for name, draws in latent.items())]
