"""Slice sampling (Neal, 2003) of the latent event times. An unknown cause is drawn with the winner."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.state import Data, State
from racing.model.exposure import Period
from racing.model.likelihood import delayed_entry, seen_log_likelihood
from riskrace.cohort import Cohort
from riskrace.numerics import varying
from riskrace.sampling.philox import uniforms

_SLICE_WIDTH = 5.0
_SLICE_TRIES = 5
#: Of the narrow windows, a sweep draws this many again.
_TURN = 512
#: A wait stays within a factor of exp(11,000) of its anchor, where float32 can still tell its density.
_FARTHEST = 10.0


def slice_times(key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Data]:
    """Slice-sample each hidden time, with the winner summed out. Returns the data as if those had been seen.

    The variable is the inverse hyperbolic sine of the log wait after the window opens, about an anchor. One
    bracket then suits a narrow interval, and also an unknown time under a hazard that dies away.
    """
    whole, waits = data.hidden, state.waits
    assert whole is not None and waits is not None
    hidden, places = whole, jnp.arange(len(waits))
    if (narrow := len(waits) - whole.wide) > _TURN:
        first = (uniforms(key, (1,), 1, waits.dtype, 1)[0] * narrow).astype(places.dtype)
        places = jnp.concatenate([places[: whole.wide], whole.wide + (first + places[:_TURN]) % narrow])
        hidden = jax.tree.map(lambda leaf: leaf[places], whole)
    cohort, old = hidden.cohort, waits[places]
    race = data.hidden_race(state.racing, hidden)

    def log_density(waits: Array) -> Array:
        period = _period(cohort, hidden.anchors + jnp.sinh(waits))
        return seen_log_likelihood(race, period, cohort) + jnp.sinh(waits) + jnp.log(jnp.cosh(waits))

    [uniform] = uniforms(key, (3 + _SLICE_TRIES, len(old)), 1, old.dtype)
    latest = wait_variable(jnp.log(cohort.upper - cohort.time), hidden.anchors)
    low = jnp.maximum(old - _SLICE_WIDTH * uniform[-1], -_FARTHEST)
    high = jnp.minimum(old + _SLICE_WIDTH * (1 - uniform[-1]), latest)

    # Turn 0 measures the height of the slice, so that the density is compiled once.
    def shrink(number: Array, carry: tuple) -> tuple:
        waits, height, low, high = carry
        first = number == 0
        trial = jnp.where(first, old, low + (high - low) * uniform[number])
        density = log_density(trial)
        found = density > height
        height = jnp.where(first, density + jnp.log(uniform[-2]), jnp.where(found, jnp.inf, height))
        low, high = jnp.where(trial < old, trial, low), jnp.where(trial > old, trial, high)
        return jnp.where(found, trial, waits), height, low, high

    new = jax.lax.fori_loop(
        0, 1 + _SLICE_TRIES, shrink, varying((old, jnp.full_like(old, jnp.inf), low, high))
    )[0]
    waits = waits.at[places].set(new)
    return replace(state, waits=waits), completed(data, whole.anchors + jnp.sinh(waits))


def wait_variable(log_waits: Array, anchors: Array) -> Array:
    """What `State.waits` holds for these waits."""
    return jnp.arcsinh(log_waits - anchors).clip(-_FARTHEST, _FARTHEST)


def completed(data: Data, log_waits: Array) -> Data:
    """The data as if each hidden event had been seen, this long after its row's `time`."""
    hidden = data.hidden
    assert hidden is not None
    drawn = _period(hidden.cohort, log_waits)
    period = jax.tree.map(lambda old, new: old.at[hidden.rows].set(new, mode="drop"), data.period, drawn)
    return replace(data, period=period)


def _period(cohort: Cohort, log_waits: Array) -> Period:
    survived = Period.between(delayed_entry(cohort), cohort.time).span
    log_time, span = Period.after(cohort.time, log_waits)
    return Period(log_time, None if survived is None or span is None else survived + span)
