"""The posterior of each cause's sub-risks with the winners summed out, and its gradient.

A sub-risk's `traits` are its coefficients and its log shape. In place of its weight stands the number of
events that it is expected to win, ``m = r Q``, so that a change of traits leaves the cause's total alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from racing.gibbs.conjugate import coefficient_prior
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
    """The density given the hyperparameters in `state`. `events` counts each cause's events in each row."""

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
            of_ceilings += data.total(self.events * pace_drift) + pull.log_ceilings
        gradient = Point(
            jnp.where(active[..., None], of_traits + pull.traits, 0),
            jnp.where(active, excess - expected, 0),
            of_ceilings,
        )
        return Value(density, jnp.log(exposure)), gradient

    def _prior(self, point: Point) -> tuple[ByCause, Point]:
        """Of the traits and the ceilings, with the common slopes integrated out."""
        priors, active = self.data.priors, self.state.active[..., None]
        normal, common_sd = coefficient_prior(self.state, self.data)
        offsets = jnp.where(active, point.traits[..., :-1] - normal.mean, 0)
        ratio = normal.precision * common_sd**2
        common = offsets.sum(1, keepdims=True) * ratio / (1 + ratio * active.sum(1, keepdims=True))
        log_shapes = jnp.where(active, point.traits[..., -1:], 0)
        away = jnp.where(active, log_shapes - jnp.log(priors.shape_median), 0)
        pull = -jnp.concatenate(
            [normal.precision * (offsets - common), away / priors.shape_log_sd**2], axis=-1
        )
        density = (pull * jnp.concatenate([offsets, away], axis=-1)).sum((1, 2))[:, None] / 2
        density = jnp.where(abs(log_shapes).max(1) <= jnp.log(LARGEST_SHAPE), density, -jnp.inf)
        if point.log_ceilings is None:
            return density, point._replace(traits=pull)
        distance = (point.log_ceilings - jnp.log(priors.ceiling_median)) / priors.ceiling_log_sd
        return density - distance**2 / 2, Point(pull, point.log_events, -distance / priors.ceiling_log_sd)


def _paired(values: BySubriskAndRow, by_row: Float[Array, "#causes 1 rows"]) -> BySubrisk:
    return jnp.einsum("jkn,jn->jk", values, jnp.broadcast_to(by_row[:, 0], (len(values), by_row.shape[-1])))
