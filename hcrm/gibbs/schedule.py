"""A whole fit: start, warm up, sample, and make more room whenever the latent locations need it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hcrm.gibbs.posterior import Latent, keep_latent
from hcrm.gibbs.start import start_marginal, with_measures
from hcrm.gibbs.state import State, prepare, widened
from hcrm.gibbs.sweep import Sweep
from hcrm.model.curves import Draw
from hcrm.model.priors import Priors
from hcrm.plan import MOST_CAPACITY, Plan
from riskrace.cohort import CENSORED, Cohort, bucket
from riskrace.errors import FitError
from riskrace.numerics import merge_chains
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, run_chains
from riskrace.sampling.stopping import draw_until

#: Warm-up and each stretch of sampling run in this many parts. One that runs out of room is done again.
_PARTS = 4
#: Warm-up makes more room once this share of it was needed, so that sampling seldom has to.
_CROWDED = 0.85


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
    keys, states, draw_key = start_marginal(key, data, plan.kernel, cohort.n_causes, capacity, lengths.chains)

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
        draws, edges = jax.device_get(with_measures(draw_key, merge_chains(kept), data, plan.kernel))
        return Samples(draws, edges, {"sampler": "marginal", "capacity": capacity})

    with expect_sweeps(lengths.warmup + lengths.draws * lengths.thin):
        for number, size in _parts(lengths.warmup):
            run(f"warm-up {number}", 1, size, _CROWDED)
        kept, facts = draw_until(lambda kept: converged(completed(kept)), stretch, lengths, started)
    samples = completed(kept)
    return samples._replace(info=samples.info | facts)


_prepare = jax.jit(prepare, static_argnames=("shared", "capacity", "room"))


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
