"""Takes the times of left-censored events out of the way of a trajectory.

Many such times would pin a sub-risk's shape, though the data leave it free. In their place each other cause
is given the time at which it would have struck. The causes then stay independent, and the one that won is
only known to have come before the others and before the window's end, which has a closed form.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from racing.gibbs.hidden_times import wait_variable
from racing.gibbs.state import Data, State
from racing.model.exposure import Period
from racing.model.intervals import Race
from racing.model.likelihood import left_censored
from riskrace.numerics import inverse_softplus, log1mexp, softplus
from riskrace.sampling.philox import uniforms
from riskrace.sampling.variates import categorical

ByRow = Float[Array, "causes rows"]


class Seen(NamedTuple):
    """Each cause's rows, as `racing.mode.density.Cause` takes them."""

    period: Period
    events: ByRow
    early: Bool[Array, "causes rows"] | None


def without_early_times(key: PRNGKeyArray, state: State, data: Data, events: ByRow) -> Seen:
    """`data` has the times drawn for hidden events, and `events` their causes."""
    period = Period._make(part if part is None else part[None] + 0 * events for part in data.at_risk)
    if data.hidden is None or not data.hidden.early:
        return Seen(period, events, None)
    race, rows, end = _windows(state, data)
    own, now = (part.take(rows, axis=-1, mode="clip") for part in (events > 0, data.at_risk.log_time))
    [uniform] = uniforms(key, race.log_scales.shape, 1, end.dtype)
    first = _first_time(race, _depletion(race, now) - jnp.log(uniform) * jnp.exp(-race.log_weights))
    first = jnp.where(own, end[None], jnp.clip(first, now[None], end[None]))

    def put(whole: Array, part: Array) -> Array:
        return whole.at[:, rows].set(part, mode="drop")

    return Seen(
        period._replace(log_time=put(period.log_time, jnp.where(own, first.min(0, keepdims=True), first))),
        put(events, jnp.where(own | (first < end[None]), 1, 0 * first)),
        put(jnp.zeros_like(events, bool), own),
    )


def with_early_times(key: PRNGKeyArray, state: State, data: Data, seen: Seen) -> State:
    """Draw the times again, given that at least one of the winning cause's sub-risks fired in time."""
    if data.hidden is None or state.waits is None or seen.early is None:
        return state
    race, rows, _ = _windows(state, data)
    own, ends = (part.take(rows, axis=-1, mode="clip") for part in (seen.early, seen.period.log_time))
    end = ends.min(0)
    hazards = jnp.exp(race.log_weights) * _depletion(race, end)
    # The first sub-risk in the array to fire in time is drawn. Those after it are free.
    lead = categorical(key, hazards - hazards.cumsum(1) + jnp.log(-jnp.expm1(-hazards)), axis=1)[:, None]
    [uniform], places = (
        uniforms(key, hazards.shape, 1, end.dtype, 1),
        jnp.arange(hazards.shape[1])[None, :, None],
    )
    growth = jnp.where(places == lead, -jnp.log1p(uniform * jnp.expm1(-hazards)), -jnp.log(uniform))
    first = _first_time(race, jnp.where(places < lead, jnp.inf, growth * jnp.exp(-race.log_weights)))
    log_times = jnp.minimum(jnp.where(own, first, jnp.inf).min(0), end)
    waits = wait_variable(log_times, data.hidden.anchors[-len(rows) :])
    waits = jnp.where((rows < data.cohort.n_rows) & ~jnp.isnan(waits), waits, state.waits[-len(rows) :])
    return replace(state, waits=state.waits.at[-len(rows) :].set(waits))


def _windows(state: State, data: Data) -> tuple[Race, Array, Array]:
    """The race, rows and log ends of the last hidden events. A row that is not early is past the last."""
    assert data.hidden is not None
    count = data.hidden.early
    hidden = jax.tree.map(lambda leaf: leaf[-count:], data.hidden)
    race, rows, cohort = data.hidden_race(state.racing, hidden), hidden.rows, hidden.cohort
    return race, jnp.where(left_censored(cohort), rows, data.cohort.n_rows), jnp.log(cohort.upper)


def _depletion(race: Race, log_time: Array) -> Array:
    period = Period(log_time, None).on_clock(race.log_ceilings, race.sharpness)[0]
    return softplus(race.log_scales + period.log_exposure(race.shapes))


def _first_time(race: Race, depletion: Array) -> ByRow:
    """The log time at which one of a cause's sub-risks first reaches its `depletion`, which may be never."""
    reading = reduce(
        jnp.minimum, jnp.unstack((inverse_softplus(depletion) - race.log_scales) / race.shapes, axis=1)
    )
    if race.log_ceilings is None or race.sharpness is None:
        return reading
    left = race.sharpness[:, 0] * (race.log_ceilings[:, 0] - reading)
    return jnp.where(left > 0, reading - log1mexp(left) / race.sharpness[:, 0], jnp.inf)
