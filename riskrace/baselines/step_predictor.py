"""A fitted Cox or Fine-Gray model: coefficients, and baselines that rise in steps."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from riskrace.baselines.linearised import Linearised
from riskrace.baselines.nonparametric import Stepped
from riskrace.baselines.pooling import pooled_jumps
from riskrace.baselines.step_curves import StepModel
from riskrace.curves import Curves, check_times
from riskrace.data.design.matrix import Design
from riskrace.errors import InputError
from riskrace.intervals import Intervals
from riskrace.metrics.life_table import accumulate
from riskrace.posterior import Coefficients, Parameter
from riskrace.prediction.blocks import CurveSource
from riskrace.prediction.paths import Paths
from riskrace.quantities.effects import ratio_terms, ratio_units


@dataclass(frozen=True, eq=False, kw_only=True)
class StepPredictor(Stepped):
    subdistribution: bool
    #: Gives the nudges behind the bands, in place of random draws.
    nudges: Linearised | None = None

    def intervals(self, level: float) -> Intervals:
        return replace(super().intervals(level), linear="axes" in self.fit.arrays)

    def source(self, paths: Paths, kind: str, max_draws: int | None, bands: bool = True) -> CurveSource:
        source = super().source(paths, kind, max_draws, bands)
        if source.sample is None or "axes" not in self.fit.arrays:
            return source
        whole = len(paths.start) == len(paths) and not (self.subdistribution and paths.start.any())
        nudges = Linearised.of(self.fit.arrays, kind, whole)
        source = replace(self, nudges=nudges).source_of(paths, kind, np.arange(nudges.count), nudges=True)
        return replace(source, most_rows=512)  # which stay in the processor's cache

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
        return Coefficients(
            arrays["coefficients"], None, arrays["covariance"], measure, arrays.get("between")
        )

    def missing_information(self, values: np.ndarray) -> np.ndarray:
        """The last axes are those between imputations."""
        squares = np.square(values[1:] - values[0])
        return np.asarray(squares[-self.imputations :].sum(axis=0) / squares.sum(axis=0))

    def parameters(self) -> list[Parameter]:
        names, changes = ratio_terms(self.terms)
        (estimates, errors), units = self.coefficients().of(changes), ratio_units(self, changes)
        return [
            Parameter(
                f"beta[{self.causes[j]}, {names[k]}]",
                estimate=estimate,
                sd=errors.item(j, k),
                units=units.item(j, k),
            )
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
        design, steps, periods = (
            design - self.fit.arrays["centre"],
            self._steps(times),
            self.fit.arrays["periods"],
        )
        period = np.searchsorted(periods[1:-1], times)
        if self.nudges and draws is not None:
            nudges = self.nudges.taken(len(draws))
            survival, cif = nudges.risks(design, self._steps(start), steps, self.subdistribution)
            hazard = nudges.hazards(design, self._steps(periods), np.diff(periods), period)
        else:
            ratios = (model := StepModel.of(self.fit.arrays, draws)).ratios(design)
            rates = np.diff(model.baseline(self._steps(periods)), axis=1) / np.diff(periods)[:, None]
            hazard = ratios[..., None] * np.maximum(rates, 0).astype(ratios.dtype)[:, period].swapaxes(2, 3)
            if self.subdistribution:
                survival, cif = model.subdistribution(ratios, steps[0])
            else:
                survival, cif = model.cause_specific(ratios, self._steps(start), steps)
        if self.subdistribution and hazard[0].any():
            left = survival[:, :, None]
            hazard = np.where(left > 1e-6, hazard * (1 - cif) / np.maximum(left, 1e-6), hazard)
        return Curves(survival, cif, hazard)
