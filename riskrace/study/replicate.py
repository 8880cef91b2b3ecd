"""One replicate from two seeds: simulate, scale, fit, and reduce the draws to bands."""

import inspect
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from sklearn.base import clone

from riskrace.cohort import CENSORED, Cohort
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
from riskrace.runtime.devices import make_key
from riskrace.runtime.progress import show_progress

_RHAT_SUBJECTS = 4


class ReplicateResult(NamedTuple):
    """What is kept of a replicate. The axis of curves holds each kind's causes, one kind after another."""

    estimate: Float[Array, "subjects curves times"]
    lower: Float[Array, "subjects curves times"]
    upper: Float[Array, "subjects curves times"]
    ok: Bool[Array, ""]
    events: Int[Array, ""]
    rhat: Float[Array, ""]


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

    def replicate(self, data_seed: Array, seed: Array) -> ReplicateResult:
        """The result of ``data.seed=data_seed seed=seed``, as a pure function."""
        cohort = self.scenario.draw(make_key(data_seed), self.rows)
        events = jnp.sum(cohort.cause != CENSORED)
        design, unit = jnp.asarray(self.design, float), jnp.ones(())
        if self.model.standardise:
            cohort, design, unit = self._standardised(cohort, design)
        times = jnp.asarray(np.append(self.start, self.times) if self.start else self.times, float)
        fit = self.model.pure_fit()
        assert fit is not None
        # A model that takes `entry` is one whose subjects start afresh then, whatever came before.
        afresh = self.start and "entry" in inspect.signature(fit).parameters
        entry = {"entry": jnp.full(len(design), self.start / unit)} if afresh else {}
        fitted = fit(cohort, make_key(seed), design, times / unit, **entry)
        draws, point = (None if one is None else self._landmarked(one, unit) for one in fitted[:2])
        rhat = self._rhat(draws)
        if draws is not None and self.max_draws and self.max_draws < len(draws.cif):
            chosen = evenly_spaced(len(draws.cif), self.max_draws)
            draws = Curves(*(part[chosen] for part in draws))
        central = point or draws
        assert central is not None
        estimate = self.stacked(central, mean=True)[0]
        ok = jnp.asarray(fitted.ok, bool) & (events > 0) & jnp.isfinite(estimate).all()
        if draws is None:
            return ReplicateResult(estimate, estimate * jnp.nan, estimate * jnp.nan, ok, events, rhat)
        values = self.stacked(draws)
        lower, upper = _equal_tails(values, self.level)
        ok &= jnp.isfinite(values).all()
        return ReplicateResult(
            estimate, jnp.minimum(lower, estimate), jnp.maximum(upper, estimate), ok, events, rhat
        )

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
        verdict: dict[str, Any] = {}
        with collect_notices(), show_progress(False), suppress(FitError):
            if events:
                fit_table(model, Table(X, y, validate_outcomes(y, causes=causes), None, "y"), check=False)
                verdict = model.diagnostics_
                tables = [model.predict_curves(subjects, self.times, kind, **options) for kind in self.kinds]
                bands = [table.iloc[:, -3:].to_numpy(float).reshape(shape) for table in tables]
        estimate, lower, upper = np.moveaxis(np.concatenate(bands, axis=1), -1, 0)
        # As in a pure fit, chains that mix poorly are reported and an optimiser that stops short fails.
        ok = np.isfinite(estimate).all() and (verdict["converged"] or "max_rhat" in verdict)
        rhat = np.float64(verdict.get("max_rhat") or np.nan)
        return ReplicateResult(estimate, lower, upper, np.bool(ok), events, rhat)  # type: ignore[arg-type]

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

    def _standardised(self, cohort: Cohort, design: Array) -> tuple[Cohort, Array, Array]:
        """Centre and scale the covariates, and divide by the median event time, as an ordinary fit does."""
        used = cohort.weight > 0
        seen, wanted = [cohort.design[:, :0]], [design[:, :0]]
        for place, covariate in enumerate(self.encoding):
            values, new = (_transformed(covariate, part[:, place, None]) for part in (cohort.design, design))
            seen.append(values)
            wanted.append(new)
        values, rows = jnp.concatenate(seen, axis=1), used[:, None]
        low = values.min(axis=0, keepdims=True, where=rows, initial=jnp.inf)
        high = values.max(axis=0, keepdims=True, where=rows, initial=-jnp.inf)
        centre = values.mean(axis=0, keepdims=True, where=rows)
        farthest = jnp.maximum(high - centre, centre - low)
        scale = jnp.maximum(values.std(axis=0, keepdims=True, where=rows), farthest / 10)
        two_valued = jnp.all((values == low) | (values == high), axis=0, keepdims=True, where=rows)
        scale = jnp.where(high > low, jnp.where(two_valued, (high - low) / 2, scale), jnp.inf)
        timed = used & jnp.isfinite(cohort.upper)
        unit = jnp.nan_to_num(
            jnp.nanmedian(jnp.where(timed, (cohort.time + cohort.upper) / 2, jnp.nan)), nan=1
        )
        scaled = replace(
            cohort,
            design=jnp.where(rows, (values - centre) / scale, 0),
            entry=cohort.entry / unit,
            time=cohort.time / unit,
            upper=cohort.upper / unit,
        )
        return scaled, (jnp.concatenate(wanted, axis=1) - centre) / scale, unit

    def _landmarked(self, curves: Curves, unit: Array) -> Curves:
        """Curves in the scenario's unit of time, given no event by `start`."""
        survival, cif, hazard = curves
        if not self.start:
            return Curves(survival, cif, hazard / unit)
        alive = survival[..., :1]
        gained = cif[..., 1:] - cif[..., :1]
        return Curves(survival[..., 1:] / alive, gained / alive[:, :, None], hazard[..., 1:] / unit)

    def _rhat(self, draws: Curves | None) -> Array:
        """The largest split R-hat of a few subjects' risks at the middle time. NaN without Markov chains."""
        settings = self.model.settings_in_force()
        chains = settings.get("chains") if settings.get("inference") in ("gibbs", "nuts") else None
        if draws is None or not chains or len(draws.cif) % chains or len(draws.cif) < 4 * chains:
            return jnp.full((), jnp.nan)
        risks = draws.cif[:, :_RHAT_SUBJECTS, :, len(self.times) // 2]
        half = len(risks) // chains // 2
        halves = risks.reshape(chains, len(risks) // chains, -1)[:, : 2 * half].reshape(2 * chains, half, -1)
        within, between = halves.var(axis=1, ddof=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
        return jnp.sqrt((half - 1) / half + jnp.where(between > 0, between / within, 0)).max()


def _transformed(covariate: Numeric, values: Array) -> Array:
    if covariate.shift is not None:
        values = jnp.log(jnp.maximum(values + covariate.shift, jnp.finfo(values.dtype).tiny))
    return jnp.clip(values, *covariate.fences) if covariate.fences else values


def _equal_tails(draws: Array, level: float) -> tuple[Array, Array]:
    """`riskrace.curves.equal_tails` from the extremes alone, which in float32 is much faster than a sort."""
    below, fraction = divmod((1 - level) / 2 * (len(draws) - 1), 1)
    count = min(int(below) + 2, len(draws))
    values = jnp.moveaxis(draws, 0, -1).reshape(-1, len(draws)).astype(jnp.float32)
    extremes = jax.lax.optimization_barrier(jax.lax.top_k(jnp.concatenate([-values, values]), count)[0])
    bounds = extremes[:, int(below)] * (1 - fraction) + extremes[:, -1] * fraction
    lower, upper = bounds.reshape(2, *draws.shape[1:]).astype(draws.dtype)
    return -lower, upper
