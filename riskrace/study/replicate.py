"""One replicate from two seeds: simulate, scale, fit, and reduce the draws to bands."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from sklearn.base import clone

from riskrace.cohort import CENSORED
from riskrace.curves import Curves, select
from riskrace.data.design.covariates import Numeric
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.simulated import Scenario
from riskrace.data.table import Table
from riskrace.errors import FitError
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.fitting import fit_table
from riskrace.notices import collect_notices
from riskrace.numerics import evenly_spaced
from riskrace.posterior import Replicate
from riskrace.pure import Scaling, banded, mixing, verdict
from riskrace.runtime.devices import make_key
from riskrace.runtime.fingerprint import fingerprint
from riskrace.runtime.progress import show_progress

_RHAT_SUBJECTS = 4


class ReplicateResult(NamedTuple):
    """What is kept of a replicate. The axis of curves holds each kind's causes, one kind after another."""

    estimate: Float[Array, "subjects curves times"]
    lower: Float[Array, "subjects curves times"]
    upper: Float[Array, "subjects curves times"]
    ok: Bool[Array, ""]
    events: Int[Array, ""]
    converged: Bool[Array, ""]
    rhat: Float[Array, ""]
    ess: Float[Array, ""]


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the replicates share.

    The curves are those of the covariates in `design`, given no event by `start`. `encoding` says which
    covariates an ordinary fit would log or cap.
    """

    model: SurvivalEstimator
    scenario: Scenario
    rows: int
    design: np.ndarray
    start: float
    times: np.ndarray
    kinds: tuple[str, ...]
    level: float
    max_draws: int | None
    encoding: tuple[Numeric, ...]

    def replicate(self, fit: Callable[..., Replicate], data_seed: Array, seed: Array) -> ReplicateResult:
        """The result of ``data.seed=data_seed seed=seed``, as a pure function. `fit` is the model's."""
        cohort, design = self.scenario.draw(make_key(data_seed), self.rows), jnp.asarray(self.design, float)
        events = jnp.sum(cohort.cause != CENSORED)
        if self.model.standardise:
            cohort, design = replace(cohort, design=self._encoded(cohort.design)), self._encoded(design)
        scaling = Scaling.of(cohort, self.model.standardise)
        times = jnp.asarray(np.append(self.start, self.times) if self.start else self.times, float)
        # A model that takes `entry` is one whose subjects start afresh then, whatever came before.
        afresh = self.start and "entry" in inspect.signature(getattr(fit, "curves", fit)).parameters
        entry = {"entry": jnp.full(len(design), self.start / scaling.unit)} if afresh else {}
        fitted = fit(
            scaling.cohort(cohort), make_key(seed), scaling.design(design), times / scaling.unit, **entry
        )
        draws, point = (None if one is None else self._landmarked(one, scaling.unit) for one in fitted[:2])
        mixed = fitted.mixing or self._mixing(draws)
        if draws is not None and self.max_draws and self.max_draws < len(draws.cif):
            chosen = evenly_spaced(len(draws.cif), self.max_draws)
            draws = Curves(*(part[chosen] for part in draws))
        central = point or draws
        assert central is not None
        estimate = self.stacked(central, mean=True)[0]
        ok = jnp.asarray(fitted.ok, bool) & (events > 0) & jnp.isfinite(estimate).all()
        if draws is None:
            return ReplicateResult(
                estimate, estimate * jnp.nan, estimate * jnp.nan, ok, events, *verdict(ok, mixed)
            )
        values = self.stacked(draws)
        ok &= jnp.isfinite(values).all()
        return ReplicateResult(*banded(estimate, values, self.level), ok, events, *verdict(ok, mixed))

    def ordinary_fit(self, data_seed: int, seed: int) -> ReplicateResult:
        """`replicate` through the estimator, for a model whose fit is steered from the host."""
        X, y = self.scenario.simulate(self.rows, data_seed)
        causes, events = range(1, self.scenario.n_causes + 1), np.int32((y["event"] != CENSORED).sum())
        model = clone(self.model).set_params(random_state=seed, censored=CENSORED, causes=list(causes))
        model.accept = ["other_range"]  # the subjects to score are the study's own
        subjects = pd.DataFrame(self.design, columns=list(self.scenario.columns))
        options: dict[str, Any] = {"level": self.level, "max_draws": self.max_draws}
        if self.start:
            options |= {"periods": {"entry": self.start}, "landmark": "entry"}
        shape = len(subjects), -1, len(self.times), 3
        bands = [
            np.full((shape[0], 1 if kind == "survival" else len(causes), *shape[2:]), np.nan)
            for kind in self.kinds
        ]
        found: dict[str, Any] = {}
        with collect_notices(), show_progress(False), suppress(FitError):
            if events:
                fit_table(model, Table(X, y, validate_outcomes(y, causes=causes), None, "y"), check=False)
                found = model.diagnostics_
                tables = [model.predict_curves(subjects, self.times, kind, **options) for kind in self.kinds]
                bands = [table.iloc[:, -3:].to_numpy(float).reshape(shape) for table in tables]
        estimate, lower, upper = np.moveaxis(np.concatenate(bands, axis=1), -1, 0)
        # As in a pure fit, chains that mix poorly are reported and an optimiser that stops short fails.
        ok = np.isfinite(estimate).all() and (found["converged"] or "max_rhat" in found)
        mixed = (np.float64(found.get(name) or np.nan) for name in ("max_rhat", "min_ess"))
        facts = np.bool(ok), events, np.bool(ok and found["converged"]), *mixed
        return ReplicateResult._make([estimate, lower, upper, *facts])

    def identity(self) -> str:
        """A digest of all but the model's own settings, if the scenario holds no function."""
        shared = self.rows, self.design, self.start, self.times, self.kinds, self.level, self.max_draws
        return fingerprint(repr(self.scenario), shared, self.model.standardise, self.model.precision)

    def pure_fit(self) -> Any:
        """The model's fit as a function to batch, or None if the replicates must be ordinary fits."""
        return self.model.pure_fit() if self.model.formula is None else None

    def truth(self) -> Float[Array, "subjects curves times"]:
        """What the replicates estimate."""
        curves = self.scenario.curves(jnp.asarray(self.design), jnp.asarray(self.times), self.start)
        return self.stacked(curves)[0]

    def stacked(self, curves: Curves, mean: bool = False) -> Float[Array, "draws subjects curves times"]:
        """The draws of every kind side by side, or their estimate as a single draw."""
        parts = []
        for kind in self.kinds:
            shares = kind == "cause_probability"  # its estimate is a ratio of mean incidences
            values = jnp.asarray(select(curves, ("incidence" if mean else "hazard") if shares else kind))
            values = values.mean(axis=0, keepdims=True) if mean else values
            if shares:
                total = values.sum(axis=2, keepdims=True)
                values = jnp.where(total == 0, 1 / values.shape[2], values / total)
            parts.append(values)
        return jnp.concatenate(parts, axis=2)

    def _encoded(self, design: Array) -> Array:
        columns = [_transformed(one, design[:, place, None]) for place, one in enumerate(self.encoding)]
        return jnp.concatenate([design[:, :0], *columns], axis=1)

    def _landmarked(self, curves: Curves, unit: Array) -> Curves:
        """Curves in the scenario's unit of time, given no event by `start`."""
        survival, cif, hazard = curves
        if not self.start:
            return Curves(survival, cif, hazard / unit)
        alive = survival[..., :1]
        gained = cif[..., 1:] - cif[..., :1]
        return Curves(survival[..., 1:] / alive, gained / alive[:, :, None], hazard[..., 1:] / unit)

    def _mixing(self, draws: Curves | None) -> tuple[Array, Array] | None:
        """The diagnostics of a few subjects' risks, if they come from Markov chains."""
        settings = self.model.settings_in_force()
        chains = settings.get("chains") if settings.get("inference") in ("gibbs", "nuts") else None
        if draws is None or not chains or len(draws.cif) % chains:
            return None
        return mixing(draws.cif[:, :_RHAT_SUBJECTS], chains)


def _transformed(covariate: Numeric, values: Array) -> Array:
    if covariate.shift is not None:
        values = jnp.log(jnp.maximum(values + covariate.shift, jnp.finfo(values.dtype).tiny))
    return jnp.clip(values, *covariate.fences) if covariate.fences else values
