"""Delegate racing as a problem for the optimiser.

The optimiser moves in coordinates in which a sub-risk is an accelerated failure time model::

    psi = a (log t - log_time_centre + log_time_spread (b0 + b'z)),    a = exp(alpha) / log_time_spread

with z the standardised design. A steeper sub-risk then keeps its place in time, and no unit matters.
"""

import math
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import softmax

from racing.map.prior import (
    log_ceiling_prior,
    log_coefficient_prior,
    log_shape_prior,
    log_slope_prior,
    log_weight_prior,
)
from racing.map.score import score_surrogate
from racing.model.bends import SIZE
from racing.model.exposure import SHARPNESS
from racing.model.likelihood import ABSENT, Racing, Rows, lifts_of, log_likelihood, log_subrisk_hazards
from racing.priors import LARGEST_SHAPE, Priors
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.numerics import softplus
from riskrace.optimise.problem import Point, Prunable

_NO_CEILING = 100.0
_LARGEST_LOG_SHAPE = float(np.log(LARGEST_SHAPE))
_PROBE_EVENTS = 1024
#: A sub-risk is idle if it wins less than this share of its cause's events.
_IDLE_SHARE = 0.005


class RacingProblem(Prunable):
    """The log posterior of a racing model. Build one with `of`.

    `proposal` is None for the exact gradient. The values of a point are the log weights, then b0 and b for
    each sub-risk, then alpha for each distinct shape, then any log ceilings, from `log_time_centre`,
    then any log ratios of z, then the bends of the features `bent`, whose prior deviations are `sizes`,
    then any random effects, in units of their spreads.

    The ceilings have no effect while `levels_off` is false, and do not exist if it is None. Beyond
    `log_horizon` the data say little of them. Rows' weights are in units of `weight_unit`.
    """

    priors: Priors
    centres: Float[np.ndarray, " features"]
    spreads: Float[np.ndarray, " features"]
    log_time_centre: Any
    log_time_spread: Any
    size: tuple[int, int] = eqx.field(static=True)
    shape: str = eqx.field(static=True)
    proposal: str | None = eqx.field(static=True, default=None)
    particles: int = eqx.field(static=True, default=10)
    levels_off: Any = None
    log_horizon: Any = 0.0
    #: The power of each cause's clock.
    sharpness: Any = float(SHARPNESS)
    weight_unit: Any = 1.0
    mean_weight: Any = 1.0
    proportional: bool = eqx.field(static=True, default=False)
    bent: tuple[int, ...] = eqx.field(static=True, default=())
    sizes: Any = 1.0
    #: The prior deviation of each random effect, if there are any.
    level_spreads: Float[np.ndarray, "causes levels"] | None = None

    @classmethod
    def of(
        cls, sample: Cohort, priors: Priors, max_subrisks: int, shape: str, xp: Any = np, **more: Any
    ) -> Self:
        """The problem whose coordinates suit a sample of the rows. `xp` is `jax.numpy` under a trace."""
        design, used = xp.asarray(sample.design, float), xp.asarray(sample.weight) > 0
        timed = used & xp.isfinite(xp.asarray(sample.upper))
        logs, timed = xp.log(_typical_times(sample, xp)), xp.where(timed.any(), timed, used)
        spread = xp.where(
            (timed.sum() < 10) | (shape == "fixed"), 1.0, xp.clip(logs.std(where=timed), 0.1, 3)
        )
        spreads = design.std(axis=0, where=used[:, None])
        if not priors.separate_precisions:  # or the slope of a rare category would take huge steps
            spreads = xp.maximum(spreads, xp.minimum(xp.ptp(design, axis=0) / 4, 1))
        spreads = xp.where(spreads > 1e-6 * abs(design).max(axis=0), spreads, 1)
        centres, size = design.mean(axis=0, where=used[:, None]), (sample.n_causes, max_subrisks)
        return cls(priors, centres, spreads, logs.mean(where=timed), spread, size, shape, **more)

    def suited(self, sample: Cohort, levels_off: bool | None) -> Self:
        """The problem with ceilings if wanted, and with weights that sum to the effective sample size."""
        unit = weight_unit(sample)
        return replace(
            self,
            levels_off=levels_off,
            log_horizon=float(np.log(2 * _typical_times(sample).max())),
            weight_unit=unit,
            mean_weight=float(np.mean(sample.weight, dtype=float) / unit),
        )

    @property
    def row_weight(self) -> float:
        return float(self.mean_weight)

    def with_ceilings(self, point: Point, sample: Cohort) -> Point:
        """The point with each cause's ceiling soon after most of its events, where the data can move it."""
        logs, values = np.log(_typical_times(sample)), point.values.copy()
        for cause in range(self.size[0]):
            own = logs[np.asarray(sample.cause) == cause + 1]
            soon = np.quantile(own, 0.95) + 0.4 if len(own) else self.log_horizon
            self._split(values)[3][cause] = soon - self.log_time_centre
        return Point(values, point.active)

    def row_log_likelihood(self, racing: Racing, cohort: Cohort) -> Rows:
        """The log-likelihood of each row."""
        return log_likelihood(racing, cohort)

    def racing(self, point: Point, xp: Any = jnp) -> Racing:
        """The parameters at a point. `xp` is NumPy on the host."""
        log_weights, standard, alphas, ceilings, ratios, bends, _ = self._split(point.values)
        shapes = xp.ones_like(log_weights)
        if self.shape != "fixed":
            log_shapes = alphas - xp.log(self.log_time_spread)
            shapes = shapes * xp.exp(xp.clip(log_shapes, -_LARGEST_LOG_SHAPE, _LARGEST_LOG_SHAPE))
        scaled = (shapes * self.log_time_spread)[..., None] * standard
        slopes = scaled[..., 1:] / self.spreads[None, None]
        intercepts = scaled[..., 0] - slopes @ self.centres - shapes * self.log_time_centre
        coefficients = xp.concatenate([intercepts[..., None], slopes], axis=-1)
        if self.proportional:
            ratios = ratios / self.spreads[None, None]
            log_weights = log_weights - ratios @ self.centres
        racing = Racing(
            xp.where(point.active, log_weights, ABSENT),
            coefficients,
            shapes,
            log_ratios=ratios if ratios.size else None,
            bends=xp.repeat(bends[:, None], self.size[1], axis=1) if self.bent else None,
            bent=self.bent,
        )
        if self.levels_off is not None:
            logs = xp.where(self.levels_off, self.log_time_centre + ceilings, _NO_CEILING)
            powers = xp.broadcast_to(xp.reshape(self.sharpness, (-1, 1)), self.size)
            racing = replace(racing, log_ceilings=xp.broadcast_to(logs[:, None], self.size), sharpness=powers)
        return jax.tree.map(lambda leaf: leaf.astype(point.values.dtype), racing)

    def effects(self, values: Any) -> Float[Array, "causes levels"]:
        """The random effects among some values."""
        assert self.level_spreads is not None
        return (self._split(values)[6] * self.level_spreads).astype(values.dtype)

    def placed(self, point: Point, rows: Cohort) -> Racing:
        """`racing`, with the random effects of some rows."""
        racing = self.racing(point)
        return (
            racing
            if self.level_spreads is None
            else replace(racing, lifts=lifts_of(self.effects(point.values), rows))
        )

    def point_of(self, racing: Racing, dtype: Any) -> Point:
        """Undo `racing`, on the host."""
        active = np.isfinite(racing.log_weights)
        values = np.zeros(len(self.free(active)))
        log_weights, standard, alphas, ceilings, ratios, bends, _ = self._split(values)
        shapes, slopes = np.asarray(racing.shapes), racing.coefficients[..., 1:]
        log_weights[:] = np.where(active, racing.log_weights, 0)
        standard[..., 0] = racing.coefficients[..., 0] + slopes @ self.centres + shapes * self.log_time_centre
        standard[..., 1:] = slopes * self.spreads
        standard /= (shapes * self.log_time_spread)[..., None]
        alphas[:] = np.log(shapes * self.log_time_spread)[: len(alphas), : alphas.shape[1]]
        ceilings[:] = self.log_horizon if racing.log_ceilings is None else racing.log_ceilings[:, 0]
        ceilings -= self.log_time_centre
        if racing.log_ratios is not None:
            ratios[:] = racing.log_ratios * self.spreads
            log_weights += racing.log_ratios @ self.centres
        if racing.bends is not None:
            bends[:] = racing.bends[:, 0]
        return Point(values.astype(dtype), active)

    def moved(self, point: Point, steps: Float[np.ndarray, "draws values"]) -> Racing:
        """The parameters at some distances from a point, along a first axis."""
        draws = [self.racing(Point(point.values + step, point.active), np) for step in steps]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *draws)

    def log_likelihood(self, point: Point, rows: Cohort) -> Rows:
        return self.row_log_likelihood(self.placed(point, rows), rows) / self.weight_unit

    def surrogate(self, point: Point, rows: Cohort, key: PRNGKeyArray) -> Rows:
        if self.proposal is None:
            return self.log_likelihood(point, rows)
        return (
            score_surrogate(key, self.placed(point, rows), rows, self.proposal, self.particles)
            / self.weight_unit
        )

    def log_prior(self, point: Point) -> Float[Array, ""]:
        _, _, alphas, ceilings, _, bends, levels = self._split(point.values)
        log_shapes, racing, priors = alphas - jnp.log(self.log_time_spread), self.racing(point), self.priors
        lifts = -(jnp.square(bends / self.sizes).sum() + jnp.square(levels).sum()) / 2
        if racing.log_ratios is not None:
            own = priors.ratio_correlation, priors.ratio_rate
            lifts += log_slope_prior(priors, racing.log_ratios, point.active, *own)
        return (
            lifts
            + log_weight_prior(priors, racing.log_weights, point.active)
            + log_coefficient_prior(priors, racing.coefficients, point.active)
            + log_shape_prior(self.priors, log_shapes, self._shapes_in_use(point.active))
            + log_ceiling_prior(self.priors, self.log_time_centre + ceilings, self._ceilings_in_use(jnp))
        )

    def start(self, random: np.random.Generator, sample: Cohort) -> Point:
        rows, n_shapes = (
            random.integers(sample.n_rows, size=self.size),
            self._shapes_in_use(np.ones(self.size, bool)).size,
        )
        return self.start_from(sample, rows, random.standard_normal(math.prod(self.size) + n_shapes))

    def start_from(self, sample: Cohort, rows: Any, normals: Any, xp: Any = np) -> Point:
        """Each sub-risk leans towards one of `rows`, with the weight that gives it its part of the events."""
        (causes, subrisks), weight = self.size, xp.asarray(sample.weight, float)
        towards = (xp.asarray(sample.design)[rows] - self.centres[None, None]) / self.spreads[None, None]
        slopes = 0.7 * towards / xp.maximum(xp.linalg.norm(towards, axis=-1, keepdims=True), 1)
        logs = (xp.log(_typical_times(sample, xp)) - self.log_time_centre) / self.log_time_spread
        events = (xp.asarray(sample.cause)[None] == xp.arange(1, causes + 1)[:, None]) @ weight + 0.5
        log_totals = xp.log(events / (softplus(logs) @ weight))
        rarity = xp.minimum(log_totals + 1, 0)  # a rare cause starts as late, not as confined to a few rows
        intercepts = 0.5 * normals[: causes * subrisks].reshape(*self.size, 1) + rarity[:, None, None]
        log_weights = xp.repeat(log_totals - rarity - math.log(subrisks), subrisks)
        alphas = 0.3 * normals[causes * subrisks :][: self._shapes_in_use(np.ones(self.size, bool)).size]
        coefficients = xp.concatenate([intercepts, slopes], axis=-1).ravel()
        ceilings = xp.full(len(self._ceilings_in_use()), self.log_horizon - self.log_time_centre)
        values = xp.concatenate([log_weights, coefficients, alphas, ceilings])
        values = xp.pad(values, (0, len(self.free(np.ones(self.size, bool))) - len(values)))
        return Point(values.astype(sample.time.dtype), np.ones(self.size, bool))

    def free(self, active: np.ndarray) -> np.ndarray:
        coefficients = np.repeat(active.ravel(), 1 + len(self.centres))
        shapes = self._shapes_in_use(active).ravel()
        ratios = np.repeat(active.ravel(), len(self.centres) * self.proportional)
        bends = np.ones(self.size[0] * SIZE * len(self.bent), bool)
        levels = np.ones(0 if self.level_spreads is None else self.level_spreads.size, bool)
        return np.concatenate(
            [active.ravel(), coefficients, shapes, self._ceilings_in_use(), ratios, bends, levels]
        )

    def drawn(self, point: Point) -> np.ndarray:
        """The posterior of a far ceiling is cut off on one side, so a normal draw could not follow it.

        Random effects have errors of their own.
        """
        drawn = self.free(point.active)
        self._split(drawn)[6][:] = False
        self._split(drawn)[3][self.log_time_centre + self._split(point.values)[3] > self.log_horizon] = False
        return drawn

    def idle(self, point: Point, sample: Cohort) -> np.ndarray:
        shares = np.stack([self._wins(point, sample, cause).mean(axis=1) for cause in range(self.size[0])])
        return point.active & (shares < _IDLE_SHARE)

    def without(self, point: Point, dropped: np.ndarray, sample: Cohort) -> Point:
        """Each remaining sub-risk gains weight in proportion to the events that it inherits."""
        values, remaining = point.values.copy(), Point(point.values, point.active & ~dropped)
        log_weights = self._split(values)[0]
        for cause in np.flatnonzero(dropped.any(axis=1)).tolist():
            before, after = (self._wins(one, sample, cause).sum(axis=1) + 1 for one in (point, remaining))
            log_weights[cause] += np.where(remaining.active[cause], np.log(after / before), 0)
        return Point(values, remaining.active)

    def _split(self, values: Any) -> list[Any]:
        features = len(self.centres)
        layout = [
            self.size,
            (*self.size, 1 + features),
            self._shapes_in_use(np.ones(self.size, bool)).shape,
            (self.size[0] * (self.levels_off is not None),),
            (*self.size, features * self.proportional),
            (self.size[0], SIZE * len(self.bent)),
            (0,) if self.level_spreads is None else self.level_spreads.shape,
        ]
        ends = np.cumsum([math.prod(size) for size in layout]).tolist()
        return [
            values[end - math.prod(size) : end].reshape(size) for size, end in zip(layout, ends, strict=True)
        ]

    def _ceilings_in_use(self, xp: Any = np) -> Any:
        return xp.zeros(0, bool) if self.levels_off is None else xp.full(self.size[0], self.levels_off)

    def _shapes_in_use(self, active: Any) -> Any:
        if self.shape == "per_subrisk":
            return active
        rows = {"per_cause": self.size[0], "shared": 1, "fixed": 0}[self.shape]
        return np.ones((rows, 1), bool)

    def _wins(self, point: Point, sample: Cohort, cause: int) -> Float[np.ndarray, "subrisks events"]:
        """The chance that each sub-risk won each of some events of its cause."""
        causes = np.asarray(sample.cause)
        rows = next(
            np.flatnonzero(mask)
            for mask in (causes == cause + 1, causes == UNKNOWN_CAUSE, causes != CENSORED, causes == causes)
            if mask.any()
        )
        rows = rows[np.arange(_PROBE_EVENTS) * len(rows) // _PROBE_EVENTS]
        own = jax.tree.map(lambda leaf: leaf[cause : cause + 1], self.racing(point, np))
        design, entry = np.asarray(sample.design)[rows], np.asarray(sample.entry)[rows]
        hazards = _log_subrisk_hazards(own, design, entry, _typical_times(sample)[rows])
        return softmax(np.asarray(hazards, np.float64)[0], axis=0)


_log_subrisk_hazards = jax.jit(log_subrisk_hazards)


def weight_unit(sample: Cohort) -> float:
    """In this unit the rows' weights sum to the effective sample size."""
    weight = np.asarray(sample.weight, float)
    return float(weight @ (weight / (1 if sample.count is None else sample.count)) / weight.sum())


def _typical_times(cohort: Cohort, xp: Any = np) -> Any:
    """A time after entry for each row: its own, the middle of its interval, or a usual stay if unknown."""
    entry, time, upper = (xp.asarray(one, float) for one in (cohort.entry, cohort.time, cohort.upper))
    time = xp.where(xp.isfinite(upper), (time + upper) / 2, time)
    known = time > entry
    return xp.where(
        known, time, entry + xp.nanmedian(xp.where(known, time - entry, xp.where(known.any(), np.nan, 1)))
    )


def gradient_of(gradient: str, proposal: str, particles: int | None) -> dict[str, Any]:
    """The arguments of a `RacingProblem` that say how its gradient is taken."""
    particles = particles or (10 if proposal == "prior" else 1)
    return {"proposal": proposal, "particles": particles} if gradient == "score" else {}
