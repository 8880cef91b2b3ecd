"""A whole fit as in the papers: start with all sub-risks, warm up, prune, compact, draw."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from racing.gibbs.pruning import Kernel, Schedule, masked, needed_subrisks
from racing.gibbs.state import Data, LevelEffects, Room, State, prepare, room_for_hidden
from racing.gibbs.sweep import Draw, Sweep
from racing.model.likelihood import Racing
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, run_chains
from riskrace.sampling.convergence import could_converge
from riskrace.sampling.scan import Step, keep_info
from riskrace.sampling.stopping import draw_until

#: Updating this many pairs of a row and a sub-risk takes about as long as compiling a smaller sweep.
_WORTH_COMPILING = 1e8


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
            states = masked(states, needed_subrisks(records.events, np), np)
            compacted = _compacted(states)
            spared = states.racing.shapes.size - compacted.racing.shapes.size
            if spared * data.cohort.n_rows * sweeps > _WORTH_COMPILING:
                states = compacted
        run("warm-up", schedule.warmup - 2 * quarter, draws=1)
        kept, facts = draw_until(look, run, lengths, started)
    return samples(kept, **facts)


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
