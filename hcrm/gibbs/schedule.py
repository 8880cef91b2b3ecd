"""A whole fit: start, warm up, sample, and make more room whenever the latent locations need it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from hcrm.gibbs.posterior import Latent, draw_measures, keep_latent
from hcrm.gibbs.state import Data, State, extended, initial_state, prepare, widened
from hcrm.gibbs.sweep import Sweep
from hcrm.model.curves import Draw
from hcrm.model.priors import Priors
from riskrace.cohort import CENSORED, Cohort, bucket
from riskrace.errors import FitError
from riskrace.numerics import merge_chains
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import Keep, Step, expect_sweeps, run_chains, scan_chain
from riskrace.sampling.stopping import Lengths, draw_until

MOST_CAPACITY = 1024
#: Warm-up and each stretch of sampling run in this many parts. One that runs out of room is done again.
_PARTS = 4
#: Warm-up makes more room once this share of it was needed, so that sampling seldom has to.
_CROWDED = 0.85


@dataclass(frozen=True)
class Plan:
    """The structure of a model and the length of its chains.

    `capacity` is the marginal sampler's number of slots at first, and `cells` is for the blocked sampler.
    """

    kernel: str
    shared: bool
    capacity: int
    cells: int
    lengths: Lengths


class Samples(NamedTuple):
    """The draws of one chain after another, the edges at which their curves are cut, and facts of the run."""

    draws: Draw
    edges: np.ndarray
    info: dict[str, Any]


def sample(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    plan: Plan,
    converged: Callable[[Samples], bool],
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> Samples:
    """Run the chains for as long as the plan says, or until they have `converged`."""
    started = time.monotonic()
    count, lengths = int((np.asarray(cohort.cause) != CENSORED).sum()), plan.lengths
    cohort, capacity = cohort.padded(bucket(cohort.n_rows)), plan.capacity
    arrange = partial(_prepare, cohort, priors, shared=plan.shared, warmup=lengths.warmup, room=bucket(count))
    data = arrange(capacity=capacity)
    keys, states, draw_key = _start(key, data, plan.kernel, cohort.n_causes, capacity, lengths.chains)

    def run(name: str, draws: int, thin: int, crowded: float = 1.0, deadline: float = np.inf) -> Latent:
        nonlocal states, data, capacity
        while True:
            reached, kept = run_chains(
                Sweep(plan.kernel),
                keys,
                states,
                data,
                name=name,
                draws=draws,
                thin=thin,
                keep=keep_latent,
                checkpoints=checkpoints,
                deadline=deadline,
            )
            fullness = float(np.max(reached.fullness))
            if fullness < 1:
                states = reached
            if fullness >= 1 or (fullness > crowded and 2 * capacity <= MOST_CAPACITY):
                capacity = _doubled(capacity)
                states, data = _with_room(states, capacity), arrange(capacity=capacity)
            if fullness < 1:
                return kept

    def stretch(name: str, thin: int, end: float) -> Latent:
        return _joined(
            [run(f"{name} {number}", size, thin, deadline=end) for number, size in _parts(lengths.draws)]
        )

    def completed(kept: Latent) -> Samples:
        draws, edges = jax.device_get(_complete(draw_key, merge_chains(kept), data, plan.kernel))
        return Samples(draws, edges, {"sampler": "marginal", "capacity": capacity})

    with expect_sweeps(lengths.warmup + lengths.draws * lengths.thin):
        for number, size in _parts(lengths.warmup):
            run(f"warm-up {number}", 1, size, _CROWDED)
        kept, facts = draw_until(lambda kept: converged(completed(kept)), stretch, lengths, started)
    samples = completed(kept)
    return samples._replace(info=samples.info | facts)


def sample_pure(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, plan: Plan
) -> tuple[Draw, Array, Bool[Array, ""]]:
    """`sample` as a pure function, to jit and vmap. Its last result says whether the capacity sufficed."""
    data = prepare(cohort, priors, shared=plan.shared, capacity=plan.capacity, warmup=plan.lengths.warmup)
    keys, states, draw_key = _start(
        key, data, plan.kernel, cohort.n_causes, plan.capacity, plan.lengths.chains
    )
    states, kept = scan_chains(Sweep(plan.kernel), keep_latent, keys, states, data, plan.lengths)
    return *_complete(draw_key, kept, data, plan.kernel), (states.fullness < 1).all()


def scan_chains(
    sweep: Step, keep: Keep, keys: PRNGKeyArray, states: Any, data: Any, lengths: Lengths
) -> tuple[Any, Any]:
    """Either sampler's last states, and the records of one chain after another, as a pure function."""
    # Warm-up is rounded up to whole records and dropped, so that one loop, compiled once, does it all.
    dropped = -(-lengths.warmup // lengths.thin)
    run = partial(scan_chain, sweep, name="sampling", draws=dropped + lengths.draws, thin=lengths.thin)
    states, kept = jax.vmap(lambda key, state: run(key, state, data, keep=keep))(keys, states)
    return states, merge_chains(jax.tree.map(lambda leaf: leaf[:, dropped:], kept))


_prepare = jax.jit(prepare, static_argnames=("shared", "capacity", "room"))


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _start(
    key: PRNGKeyArray, data: Data, kernel: str, n_causes: int, capacity: int, chains: int
) -> tuple[PRNGKeyArray, State, PRNGKeyArray]:
    start_keys, keys, draw_keys = jax.random.split(key, (3, chains))
    states = jax.vmap(lambda key: initial_state(key, data, kernel, n_causes, capacity))(start_keys)
    return keys, states, draw_keys[0]


@partial(jax.jit, static_argnums=3)
def _complete(key: PRNGKeyArray, records: Latent, data: Data, kernel: str) -> tuple[Draw, Array]:
    return draw_measures(key, records, data, kernel), extended(data.edges)


def _parts(total: int) -> list[tuple[int, int]]:
    """The number and size of each part that is not empty."""
    sizes = np.diff(np.arange(_PARTS + 1) * total // _PARTS)
    return [(number, int(size)) for number, size in enumerate(sizes, 1) if size]


def _doubled(capacity: int) -> int:
    if capacity >= MOST_CAPACITY:
        raise FitError(
            f"The hazards need more than {MOST_CAPACITY:,} latent locations. Smooth them with a larger "
            "model.priors.concentration_rate or smaller discounts, or use model=wdr."
        )
    return min(2 * capacity, MOST_CAPACITY)


def _with_room(states: State, capacity: int) -> State:
    states = jax.device_get(states)
    slotted = {name: widened(getattr(states, name), capacity) for name in ("locations", "events", "tables")}
    return states._replace(fullness=np.zeros_like(states.fullness), **slotted)  # type: ignore[arg-type]


def _joined(records: list[Latent]) -> Latent:
    """Join parts, keeping only as many slots as were ever in use."""
    slots = bucket(max(int(record.events.any(axis=2).sum(axis=2).max()) for record in records), 16)
    trimmed = [
        Latent(*(widened(np.asarray(part)[..., :slots], slots) for part in record[:3]), *record[3:])  # type: ignore[call-arg, arg-type]
        for record in records
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *trimmed)
