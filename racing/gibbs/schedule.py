"""A whole fit as in the papers: start with all sub-risks, warm up, prune, compact, draw."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from racing.gibbs.state import Data, LevelEffects, Room, State, prepare, room_for_hidden
from racing.gibbs.sweep import Draw, Sweep
from racing.model.likelihood import Racing
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import Step, expect_sweeps, keep_info, run_chains, scan_phases
from riskrace.sampling.convergence import could_converge
from riskrace.sampling.stopping import Lengths, draw_until

#: Pruning waits for a warm-up at least this long, since a chain must first forget its start.
_SHORTEST_WARMUP = 40
#: Updating this many pairs of a row and a sub-risk takes about as long as compiling a smaller sweep.
_WORTH_COMPILING = 1e8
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


@dataclass(frozen=True)
class Samples:
    """Posterior draws as NumPy arrays with leading axes (chains, draws).

    `events` counts the events that each sub-risk won. `info` holds ``subrisks``, the number that each
    cause kept, ``sweeps``, the length of a chain, and what ``stopped`` it. `log_likelihood` takes the times
    drawn for hidden events as seen.
    """

    racing: Racing
    log_likelihood: Float[np.ndarray, "chains draws"]
    events: Float[np.ndarray, "chains draws causes subrisks"]
    info: dict[str, Any]
    imputation: Int[np.ndarray, "chains draws"] | None = None
    levels: LevelEffects | None = None


def sample(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    sweep: Kernel,
    schedule: Schedule,
    converged: Callable[[Samples], bool] = lambda _: True,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> Samples:
    """Run the chains. The cohort is padded here, to share compilations."""
    keys, states, data = _start(
        key,
        cohort.padded(bucket(cohort.n_rows)),
        jax.tree.map(float, priors),
        sweep,
        schedule.max_subrisks,
        schedule.chains,
        room_for_hidden(cohort),
    )
    return run_schedule(sweep, keys, jax.device_get(states), data, schedule, converged, checkpoints)


def run_schedule(
    sweep: Step,
    keys: PRNGKeyArray,
    states: State,
    data: Data,
    schedule: Schedule,
    converged: Callable[[Samples], bool] = lambda _: True,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> Samples:
    """Warm up, prune and draw with any kernel that gives a `Draw`, from one key and state for each chain."""
    started, quarter, survival = time.monotonic(), schedule.warmup // 4, isinstance(sweep, Sweep)

    def run(name: str, thin: int, deadline: float = np.inf, draws: int = schedule.draws) -> Draw:
        nonlocal states
        watch: dict[str, Any] = {"checkpoints": checkpoints, "deadline": deadline, "keep": keep_info}
        states, kept = run_chains(sweep, keys, states, data, name=name, draws=draws, thin=thin, **watch)
        return kept

    def samples(kept: Draw, **facts: Any) -> Samples:
        active = np.isfinite(states.racing.log_weights)
        racing, events = jax.tree.map(partial(_active_only, active[:, None]), (kept.racing, kept.events))
        return Samples(racing, kept.log_likelihood, events, {"subrisks": active[0].sum(-1).tolist(), **facts})  # type: ignore[arg-type]

    def look(kept: Draw) -> bool:
        # A classifier's log density holds times that nobody asks about.
        return (not survival or could_converge(kept.log_likelihood)) and converged(samples(kept))  # type: ignore[arg-type]

    sweeps, lengths = schedule.warmup + schedule.draws * schedule.thin, schedule.lengths
    with expect_sweeps(sweeps):
        run("starting", quarter, draws=1)
        records = run("exploring", 1, draws=quarter)
        if schedule.watched:
            states = _masked(states, needed_subrisks(records.events, np), np)
            compacted = _compacted(states)
            spared = states.racing.shapes.size - compacted.racing.shapes.size
            if spared * data.cohort.n_rows * sweeps > _WORTH_COMPILING:
                states = compacted
        run("warm-up", schedule.warmup - 2 * quarter, draws=1)
        kept, facts = draw_until(look, run, lengths, started)
    return samples(kept, **facts)


def sample_chain(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, sweep: Kernel, schedule: Schedule
) -> Racing:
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

    def pruned(state: State, seen: tuple[Racing, Array]) -> State:
        return _masked(state, needed_subrisks(seen[1][None, watched:])[0]) if watched else state

    return scan_phases(sweep, key, state, data, phases, pruned, lambda _, draw: (draw.racing, draw.events))[0]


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


@partial(jax.jit, static_argnums=(4, 5, 6))
def _start(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    sweep: Kernel,
    max_subrisks: int,
    chains: int,
    hidden: Room | None,
) -> tuple[PRNGKeyArray, State, Data]:
    data = prepare(cohort, priors, max_subrisks, hidden)
    start_keys, keys = jax.random.split(key, (2, chains))
    return keys, jax.vmap(lambda key: sweep.init(key, data, max_subrisks))(start_keys), data


def _masked(state: State, needed: Array, xp: Any = jnp) -> State:
    log_weights = xp.where(needed, state.racing.log_weights, -jnp.inf)
    return replace(state, racing=replace(state.racing, log_weights=log_weights))


def _compacted(states: State) -> State:
    take = partial(_active_only, np.isfinite(states.racing.log_weights))
    separate = states.precisions.shape[2] > 1
    precisions = take(states.precisions) if separate else states.precisions
    return replace(states, racing=jax.tree.map(take, states.racing), precisions=precisions)


def _active_only(active: np.ndarray, values: Any) -> Any:
    """Move the active sub-risks to the front of the last axis of `active`, and cut what no cause needs."""
    order = np.argsort(~active, axis=-1, kind="stable")[..., : active.sum(-1).max()]
    order = order.reshape(order.shape + (1,) * (values.ndim - order.ndim))
    return np.take_along_axis(values, order, axis=active.ndim - 1)
