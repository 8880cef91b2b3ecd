"""The posterior of each cause's sub-risks with the winners summed out, and its gradient.

A sub-risk's `traits` are its coefficients and its log shape. In place of its weight stands the number of
events that it is expected to win, ``m = r Q``, so that a change of traits leaves the cause's total alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from racing.gibbs.state import Data, State
from racing.model.likelihood import BySubrisk, BySubriskAndRow
from racing.priors import LARGEST_SHAPE
from riskrace.numerics import softplus

ByCause = Float[Array, "causes 1"]


class Point(NamedTuple):
    """The traits, log m and, with a plateau, the log ceilings."""

    traits: Float[Array, "causes subrisks traits"]
    log_events: BySubrisk
    log_ceilings: ByCause | None


class Value(NamedTuple):
    """Each cause's log density at a point, and the log of each sub-risk's exposure ``Q``."""

    density: ByCause
    log_exposure: BySubrisk


class Marginal(NamedTuple):
    """The density given the masses, rates and spreads in `state`. `events` is each cause's part of a row."""

    state: State
    data: Data
    events: Float[Array, "causes 1 rows"]

    def __call__(self, point: Point) -> tuple[Value, Point]:
        """The value and the gradient. XLA drops the work for whichever is not used."""
        data, active, weight = self.data, self.state.active, self.data.cohort.weight
        shapes = jnp.exp(point.traits[..., -1:])
        ceilings = None if point.log_ceilings is None else point.log_ceilings[..., None]

        def clock(ceilings: Array | None) -> tuple:
            period, log_speed = data.at_risk.on_clock(ceilings)
            period = jax.tree.map(lambda leaf: jnp.array(leaf, ndmin=3), period)
            return period, log_speed - period.log_time

        (period, log_pace), (drift, pace_drift) = jax.jvp(
            clock, (ceilings,), (jax.tree.map(jnp.ones_like, ceilings),)
        )
        # `lead` is the odds that a row would have without delayed entry, in logs, and `kept` the share it
        # has.
        lead = data.predict(point.traits[..., :-1]) + shapes * period.log_time
        kept = 1.0 if period.span is None else -jnp.expm1(-shapes * period.span.clip(1e-30))
        log_odds = lead if period.span is None else lead + jnp.log(kept)
        decay = jnp.exp(-abs(log_odds))
        chance = jnp.maximum(decay, log_odds > 0) / (1 + decay)
        exposure = data.total(softplus(log_odds))
        log_weights = jnp.where(active, point.log_events - jnp.log(exposure), 0)
        weights = jnp.where(active, jnp.exp(log_weights), 0)
        hazards = chance if period.span is None else chance / kept
        factors = weights[..., None] * shapes
        total = jnp.maximum(jnp.einsum("jko,jkn->jon", factors, hazards), 1e-35)

        share, rate = self.state.masses[:, None] / data.truncation, jnp.exp(self.state.log_rates)[:, None]
        expected = jnp.exp(point.log_events)
        own = jnp.where(active, share * log_weights - rate * weights - expected, 0).sum(1, keepdims=True)
        prior, pull = self._prior(point)
        density = data.total(self.events * (jnp.log(total) + log_pace)) + own + prior

        wins = factors * hazards * (self.events / total)
        won = data.total(wins)
        excess = won + share - rate * weights
        losses = chance * (wins + (excess / exposure)[..., None])
        residuals = (wins - losses) * weight[None, None]

        def along(change: Array, span_change: Array | None) -> BySubrisk:
            """The derivative as log t and the span change at these rates, each times the shape."""
            found = _paired(residuals, change)
            if span_change is not None:
                found -= data.total(losses * span_change * (1 - kept) / kept)
            return shapes[..., 0] * found

        of_traits = jnp.concatenate([data.project(residuals), (won + along(*period))[..., None]], axis=-1)
        of_ceilings = None
        if ceilings is not None:
            of_ceilings = jnp.where(active, along(*drift), 0).sum(1, keepdims=True)
            of_ceilings += data.total(self.events * pace_drift) + pull.log_ceilings  # type: ignore[operator]
        gradient = Point(
            jnp.where(active[..., None], of_traits + pull.traits, 0),
            jnp.where(active, excess - expected, 0),
            of_ceilings,
        )
        return Value(density, jnp.log(exposure)), gradient

    def _prior(self, point: Point) -> tuple[ByCause, Point]:
        """Of the traits and the ceilings, with the common slopes and the precisions integrated out."""
        priors, active = self.data.priors, self.state.active[..., None]
        slopes, count = jnp.where(active, point.traits[..., 1:-1], 0), active.sum(1, keepdims=True)
        correlation = priors.slope_correlation
        common = slopes.sum(1, keepdims=True) * correlation / (1 + (count - 1) * correlation)
        scaled = (slopes - common) / (1 - correlation)
        shape = priors.precision_shape + count / 2
        rate = (
            priors.precision_rate * self.state.spreads[:, None, None]
            + (scaled * slopes).sum(1, keepdims=True) / 2
        )
        log_shapes = jnp.where(active, point.traits[..., -1:], 0)
        level = jnp.where(active, point.traits[..., :1] - priors.intercept_mean, 0) / priors.intercept_sd
        away = jnp.where(active, log_shapes - jnp.log(priors.shape_median), 0) / priors.shape_log_sd
        pull = -jnp.concatenate(
            [level / priors.intercept_sd, scaled * shape / rate, away / priors.shape_log_sd], -1
        )
        density = -(shape * jnp.log(rate)).sum(2) - (level**2 + away**2).sum(1) / 2
        density = jnp.where(abs(log_shapes).max(1) <= jnp.log(LARGEST_SHAPE), density, -jnp.inf)
        if point.log_ceilings is None:
            return density, point._replace(traits=pull)
        distance = (point.log_ceilings - jnp.log(priors.ceiling_median)) / priors.ceiling_log_sd
        return density - distance**2 / 2, Point(pull, point.log_events, -distance / priors.ceiling_log_sd)


def _paired(values: BySubriskAndRow, by_row: Float[Array, "#causes 1 rows"]) -> BySubrisk:
    return jnp.einsum("jkn,jn->jk", values, jnp.broadcast_to(by_row[:, 0], (len(values), by_row.shape[-1])))
