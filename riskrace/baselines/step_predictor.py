"""A fitted Cox or Fine-Gray model: coefficients, and baselines that rise in steps."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from riskrace.baselines.nonparametric import nudged
from riskrace.baselines.pooling import pooled_jumps
from riskrace.baselines.step_curves import StepModel
from riskrace.curves import Curves, check_times
from riskrace.data.design.matrix import Design
from riskrace.errors import InputError
from riskrace.metrics.life_table import accumulate
from riskrace.posterior import Coefficients, Parameter
from riskrace.prediction.paths import Paths
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.effects import ratio_terms


@dataclass(frozen=True, eq=False, kw_only=True)
class StepPredictor(Predictor):
    subdistribution: bool
    has_point = True
    compiles = False

    def without_rows(self, times: Any = None) -> Self:
        arrays = self.fit.arrays
        horizons = np.append(self.default_times, [] if times is None else check_times(times))
        jumps, pinned = np.diff(arrays["cumulative"]), self._steps(horizons / self.time_scale)
        risk_sets = (arrays[f"training_{name}"] for name in ("null", "left", "at_risk"))
        pooled = np.array(list(map(partial(pooled_jumps, pinned=pinned), jumps, *risk_sets)))
        old, new = (np.add.reduceat(one, arrays["coarse"][:-1], axis=1) for one in (jumps, pooled))
        shared = super().without_rows()
        shared.fit.arrays.update(
            cumulative=accumulate(pooled),
            rise_draws=(arrays["rise_draws"] * (new / np.where(old > 0, old, 1))).astype(np.float32),
            **{name: arrays[name].round(1) for name in ("fine_parts", "coarse_parts")},
        )
        return shared

    def coefficients(self) -> Coefficients:
        arrays = self.fit.arrays
        measure = "subdistribution_hazard_ratio" if self.subdistribution else "hazard_ratio"
        return Coefficients(arrays["coefficients"], covariance=arrays["covariance"], measure=measure)

    def parameters(self) -> list[Parameter]:
        names, changes = ratio_terms(self.terms)
        estimates, errors = self.coefficients().of(changes)
        return [
            Parameter(f"beta[{self.causes[j]}, {names[k]}]", estimate=estimate, sd=errors.item(j, k))
            for (j, k), estimate in np.ndenumerate(estimates)
        ]

    def paths(self, X: Any, landmark: Any = None, periods: Any = None) -> Paths:
        paths = super().paths(X, landmark, periods)
        if self.subdistribution and len(paths.start) > len(paths):
            raise InputError("The Fine-Gray model cannot follow time-varying covariates. Use model=cox.")
        return paths

    def curves(self, design: Design, times: np.ndarray, draws: np.ndarray | None) -> Curves:
        return self._curves(draws, design.matrix, np.zeros(1), times[None])

    def period_curves(
        self,
        design: Design,
        entry: np.ndarray,
        start: np.ndarray,
        times: np.ndarray,
        draws: np.ndarray | None,
    ) -> Curves:
        if self.subdistribution:
            return super().period_curves(design, entry, start, times, draws)
        return self._curves(draws, design.matrix, start, times)

    def _curves(
        self, draws: np.ndarray | None, design: np.ndarray, start: np.ndarray, times: np.ndarray
    ) -> Curves:
        """Hazards are the baseline's mean slope within a few periods, since it only rises in steps."""
        arrays = self.fit.arrays
        if draws is None:
            coefficients, knots = np.nan_to_num(arrays["coefficients"])[None], "fine"
            rises = np.diff(arrays["cumulative"][:, arrays["fine"]])[None]
        else:
            coefficients, rises, knots = (
                arrays["coefficient_draws"][draws],
                arrays["rise_draws"][draws],
                "coarse",
            )
        model = StepModel(coefficients, rises, arrays["cumulative"], arrays[knots], arrays[f"{knots}_parts"])
        ratios, periods = model.ratios(design - arrays["centre"]), arrays["periods"]
        rates = np.diff(model.baseline(self._steps(periods)), axis=1) / np.diff(periods)[:, None]
        rates = np.maximum(rates, 0).astype(ratios.dtype)[:, np.searchsorted(periods[1:-1], times)]
        hazard = ratios[..., None] * rates.transpose(0, 1, 3, 2)
        if not self.subdistribution:
            return Curves(*model.cause_specific(ratios, self._steps(start), self._steps(times)), hazard)
        survival, cif = model.subdistribution(ratios, self._steps(times[0]))
        left = survival[:, :, None]
        return Curves(
            survival, cif, np.where(left > 1e-6, hazard * (1 - cif) / np.maximum(left, 1e-6), hazard)
        )

    def _steps(self, times: np.ndarray) -> np.ndarray:
        known = self.fit.arrays["times"]
        return np.searchsorted(known, nudged(times, known.dtype), side="right")
