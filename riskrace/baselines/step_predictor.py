"""A fitted Cox or Fine-Gray model: coefficients, and baselines that rise in steps."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from riskrace.baselines.linearised import Linearised
from riskrace.baselines.nonparametric import Stepped
from riskrace.baselines.pooling import pooled_jumps
from riskrace.baselines.step_curves import StepModel
from riskrace.curves import Curves, check_times
from riskrace.data.design.matrix import Design, Expanded
from riskrace.errors import InputError
from riskrace.intervals import Intervals
from riskrace.metrics.life_table import accumulate
from riskrace.posterior import Coefficients, Parameter
from riskrace.prediction.blocks import CurveSource
from riskrace.prediction.levels import Pooled
from riskrace.prediction.paths import Paths
from riskrace.quantities.ratio_terms import ratio_terms, ratio_units, reference_row


@dataclass(frozen=True, eq=False, kw_only=True)
class StepPredictor(Stepped):
    subdistribution: bool
    #: Gives the nudges behind the bands, in place of random draws.
    nudges: Linearised | None = None

    def intervals(self, level: float) -> Intervals:
        found = replace(super().intervals(level), linear="axes" in self.fit.arrays)
        return (
            replace(found, widening=1.0) if self.imputations > 1 else found
        )  # Rubin's rules are in the axes

    def source(self, paths: Paths, kind: str, max_draws: int | None, bands: bool = True) -> CurveSource:
        source = super().source(paths, kind, max_draws, bands)
        if source.sample is None or "axes" not in self.fit.arrays:
            return source
        whole = len(paths.start) == len(paths) and not (self.subdistribution and paths.start.any())
        whole = whole and not len(self.terms.cuts)
        nudges = Linearised.of(self.fit.arrays, kind, whole)
        source = replace(self, nudges=nudges).source_of(paths, kind, np.arange(nudges.count), nudges=True)
        return replace(source, most_rows=512)  # which stay in the processor's cache

    def without_rows(self, times: Any = None) -> Self:
        arrays = self.fit.arrays
        horizons = np.append(self.default_times, [] if times is None else check_times(times))
        jumps, starts = (
            np.diff(arrays["cumulative"]),
            arrays.get("strata", np.array([0, len(arrays["times"])])),
        )
        horizons = np.append(horizons, self.terms.cuts) / self.time_scale
        pinned = np.concatenate(
            [starts[1:-1], *(self._steps(horizons, one) for one in range(len(starts) - 1))]
        )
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
        return self._by_stratum(draws, design, np.zeros(1), times[None])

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
        return self._by_stratum(draws, design, start, times)

    def baseline(self) -> pd.DataFrame:
        """The cumulative hazards of the subject from whom `parameters` count, wherever they rise."""
        arrays, parts = self.fit.arrays, []
        ratios = np.exp(
            np.nan_to_num(arrays["coefficients"]) @ (reference_row(self.terms) - arrays["centre"])
            - arrays.get("offset", 0)
        )
        starts = arrays.get("strata", [0, len(arrays["times"])])
        names: Any = self.terms.strata or [None]
        for j, cause in enumerate(self.causes):
            for name, (first, last) in zip(names, pairwise(starts), strict=True):
                own = arrays["cumulative"][j, first : last + 1]
                rises = np.diff(own) > 0
                columns = {
                    "time": arrays["times"][first:last][rises] * self.time_scale,
                    "cumulative_hazard": (own[1:] - own[0])[rises] * ratios[j],
                }
                parts.append(pd.DataFrame({"cause": cause, "stratum": name} | columns))
        return pd.concat(parts, ignore_index=True)

    def _by_stratum(
        self, draws: np.ndarray | None, design: Design, start: np.ndarray, times: np.ndarray
    ) -> Curves:
        design = self.terms.expanded(design)
        if design.stratum is None:
            return self._curves(draws, design, start, times, 0)
        rows = {one: np.flatnonzero(design.stratum == one) for one in np.unique(design.stratum).tolist()}
        parts = [
            self._curves(draws, design[own], *(x if len(x) == 1 else x[own] for x in (start, times)), one)  # type: ignore[arg-type, call-arg]
            for one, own in rows.items()
        ]
        order = np.argsort(np.concatenate(list(rows.values())))
        return Curves(*(np.concatenate(part, axis=1)[:, order] for part in zip(*parts, strict=True)))

    def _curves(
        self, draws: np.ndarray | None, rows: Expanded, start: np.ndarray, times: np.ndarray, stratum: int
    ) -> Curves:
        """Hazards are the baseline's mean slope within a few periods, since it only rises in steps."""
        arrays, pooled = self.fit.arrays, Pooled.of(self.fit.arrays, self.terms)
        design, periods = rows.matrix - arrays["centre"], arrays["periods"]
        first, steps, ends = (self._steps(one, stratum) for one in (start, times, periods))
        period, nudges = np.searchsorted(periods[1:-1], times), self.nudges if draws is not None else None
        lifts: Any = 0.0 if rows.offset is None else (rows.offset - arrays["offset"])[:, None]
        if pooled and rows.groups is not None:
            lifts = lifts + pooled.lifts(rows.groups, None if nudges else draws).swapaxes(1, 2)
            nudges = nudges and replace(nudges, levels=pooled.axes(rows.groups))
        if nudges and draws is not None:
            nudges = replace(nudges.taken(len(draws)), model=replace(nudges.model, lifts=lifts))
            survival, cif = nudges.risks(design, first, steps, self.subdistribution)
            hazard = nudges.hazards(design, ends, np.diff(periods), period)
        else:
            ratios = (model := replace(StepModel.of(arrays, draws), lifts=lifts)).ratios(design)
            rates = np.diff(model.baseline(ends), axis=1) / np.diff(periods)[:, None]
            hazard = ratios[..., None] * np.maximum(rates, 0).astype(ratios.dtype)[:, period].swapaxes(2, 3)
            if self.subdistribution:
                survival, cif = model.subdistribution(ratios, first[0], steps[0])
            else:
                survival, cif = model.cause_specific(ratios, first, steps)
        if self.subdistribution and hazard[0].any():
            left = survival[:, :, None]
            hazard = np.where(left > 1e-6, hazard * (1 - cif) / np.maximum(left, 1e-6), hazard)
        return Curves(survival, cif, hazard)
