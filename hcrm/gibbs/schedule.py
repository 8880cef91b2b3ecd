"""A whole fit: start, warm up, sample, and make more room whenever the latent locations need it."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from hcrm.gibbs.posterior import Latent, cell_edges, draw_measures, keep_latent
from hcrm.gibbs.state import Data, State, initial_state, prepare, widened
from hcrm.gibbs.sweep import Sweep
from hcrm.model.curves import Draw
from hcrm.model.priors import Priors
from riskrace.cohort import CENSORED, Cohort, bucket
from riskrace.errors import FitError
from riskrace.numerics import merge_chains
from riskrace.sampling.chains import expect_sweeps, run_chains, scan_chain

MOST_CAPACITY = 1024
#: Warm-up and sampling each run in this many stretches. One that runs out of room is done again.
_STRETCHES = 4
#: Warm-up makes more room once this share of it was needed, so that sampling seldom has to.
_CROWDED = 0.85


@dataclass(frozen=True)
class Plan:
    """The structure of a model and the length of its chains. `capacity` is the number of slots at first."""

    kernel: str
    shared: bool
    capacity: int
    warmup: int
    draws: int
    thin: int
    chains: int


def sample(key: PRNGKeyArray, cohort: Cohort, priors: Priors, plan: Plan) -> tuple[Draw, np.ndarray, int]:
    """The draws of one chain after another as NumPy arrays, their cells' edges, and the final capacity."""
    count = int((np.asarray(cohort.cause) != CENSORED).sum())
    cohort, capacity = cohort.padded(bucket(cohort.n_rows)), plan.capacity
    arrange = partial(_prepare, cohort, priors, shared=plan.shared, warmup=plan.warmup, room=bucket(count))
    data = arrange(capacity=capacity)
    keys, states, draw_key = _start(key, data, plan.kernel, cohort.n_causes, capacity, plan.chains)
    records: list[Latent] = []
    with expect_sweeps(plan.warmup + plan.draws * plan.thin):
        for name, draws, thin in _stretches(plan):
            warming = name.startswith("warm-up")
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
                )
                fullness = float(np.max(reached.fullness))
                if fullness < 1:
                    states = reached
                if fullness >= 1 or (warming and fullness > _CROWDED and 2 * capacity <= MOST_CAPACITY):
                    capacity = _doubled(capacity)
                    states, data = _with_room(states, capacity), arrange(capacity=capacity)
                if fullness < 1:
                    break
            records += [] if warming else [kept]
    draws, edges = jax.device_get(_complete(draw_key, _joined(records), data, plan.kernel))
    return draws, edges, capacity


def sample_pure(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, plan: Plan
) -> tuple[Draw, Array, Bool[Array, ""]]:
    """`sample` as a pure function, to jit and vmap. Its last result says whether the capacity sufficed."""
    data = prepare(cohort, priors, shared=plan.shared, capacity=plan.capacity, warmup=plan.warmup)
    keys, states, draw_key = _start(key, data, plan.kernel, cohort.n_causes, plan.capacity, plan.chains)
    # Warm-up is rounded up to whole records and dropped, so that one loop, compiled once, does it all.
    dropped = -(-plan.warmup // plan.thin)
    run = partial(scan_chain, Sweep(plan.kernel), name="sampling", draws=dropped + plan.draws, thin=plan.thin)
    states, kept = jax.vmap(lambda key, state: run(key, state, data, keep=keep_latent))(keys, states)
    kept = merge_chains(jax.tree.map(lambda leaf: leaf[:, dropped:], kept))
    return *_complete(draw_key, kept, data, plan.kernel), (states.fullness < 1).all()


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
    return draw_measures(key, records, data, kernel), cell_edges(data)


def _stretches(plan: Plan) -> list[tuple[str, int, int]]:
    """The name, records and thinning of each stretch."""
    warmups, draws = (np.diff(np.arange(_STRETCHES + 1) * n // _STRETCHES) for n in (plan.warmup, plan.draws))
    return [
        *((f"warm-up {number + 1}", 1, int(size)) for number, size in enumerate(warmups) if size),
        *((f"sampling {number + 1}", int(size), plan.thin) for number, size in enumerate(draws) if size),
    ]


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
    """Join stretches, keeping only as many slots as were ever in use."""
    slots = bucket(max(int(record.events.any(axis=2).sum(axis=2).max()) for record in records), 16)
    trimmed = [
        Latent(*(widened(np.asarray(part)[..., :slots], slots) for part in record[:3]), *record[3:])  # type: ignore[call-arg, arg-type]
        for record in records
    ]
    return merge_chains(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *trimmed))
