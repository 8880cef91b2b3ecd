"""The papers' way to the number of sub-risks: start with all, and drop the idle ones in warm-up."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from racing.gibbs.state import Data, State, prepare
from racing.gibbs.sweep import Draw
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.sampling.lengths import Lengths
from riskrace.sampling.scan import scan_phases

#: Pruning waits for a warm-up at least this long, since a chain must first forget its start.
_SHORTEST_WARMUP = 40
#: A sub-risk is in use while it wins more than this share of its cause's events.
LEAST_SHARE = 0.01


class Kernel(Protocol):
    """The sweep of the survival model or of the classifier."""

    def init(self, key: PRNGKeyArray, data: Data, max_subrisks: int) -> State: ...
    def __call__(self, key: PRNGKeyArray, state: Any, data: Data) -> tuple[Any, Draw]: ...


class Schedule(NamedTuple):
    """The size of the model and the length of its chains."""

    max_subrisks: int
    prune: bool
    warmup: int
    draws: int
    thin: int
    chains: int
    max_seconds: float | None = None

    @property
    def lengths(self) -> Lengths:
        """What the stopping rule reads."""
        return Lengths._make(self[2:])

    @property
    def watched(self) -> int:
        """Pruning happens half way through warm-up, on the evidence of this many sweeps before."""
        pruning = self.prune and self.max_subrisks > 1 and self.warmup >= _SHORTEST_WARMUP
        return self.warmup // 4 if pruning else 0


def sample_chain(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, sweep: Kernel, schedule: Schedule
) -> Draw:
    """One chain's draws as a pure function, to jit and to vmap over keys, cohorts or priors.

    `schedule` is static. Pruned sub-risks stay in the arrays, with a log weight of -inf.
    """
    start_key, key = jax.random.split(key)
    data = prepare(cohort, priors, schedule.max_subrisks)
    state = sweep.init(start_key, data, schedule.max_subrisks)
    watched = schedule.watched
    phases = {
        "exploring": (2 * watched, 1),
        "warm-up": (1, schedule.warmup - 2 * watched),
        "sampling": (schedule.draws, schedule.thin),
    }

    def pruned(state: State, seen: Draw) -> State:
        return masked(state, needed_subrisks(seen.events[None, watched:])[0]) if watched else state

    return scan_phases(sweep, key, state, data, phases, pruned, lambda _, draw: draw)


def needed_subrisks(
    events: Float[Array, "chains sweeps causes subrisks"], xp: Any = jnp
) -> Bool[Array, "chains causes subrisks"]:
    """Which sub-risks survive pruning, from the events they won over a stretch of warm-up.

    A cause keeps as many as any chain had in use in a tenth of those sweeps, and at least one. Every chain
    keeps that number, its busiest, so that all go on to sample one posterior.
    """
    in_use = (events > LEAST_SHARE * events.sum(-1, keepdims=True)).sum(-1)
    ranks = xp.arange(events.shape[-1])[None, None]
    often = (in_use[..., None] > ranks[None]).mean(1) >= 0.1
    number = xp.maximum(often.any(0).sum(-1), 1)
    recent = events[:, -max(events.shape[1] // 10, 1) :].sum(1)
    return xp.argsort(xp.argsort(-recent, axis=-1, stable=True), axis=-1) < number[None, :, None]


def masked(state: State, needed: Array, xp: Any = jnp) -> State:
    log_weights = xp.where(needed, state.racing.log_weights, -jnp.inf)
    return replace(state, racing=replace(state.racing, log_weights=log_weights))
