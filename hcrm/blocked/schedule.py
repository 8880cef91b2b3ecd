"""A whole fit by the blocked sampler: start, warm up and sample."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked.state import Data, State, initial_state, keep_draw, prepare
from hcrm.blocked.sweep import Sweep
from hcrm.gibbs.schedule import Plan, Samples, scan_chains
from hcrm.model.curves import Draw
from hcrm.model.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import merge_chains
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.sampling.chains import expect_sweeps, run_chains
from riskrace.sampling.stopping import draw_until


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
    lengths = plan.lengths
    keys, states, data = _start(
        key, cohort.padded(bucket(cohort.n_rows)), priors, lengths.warmup, *_shape(plan)
    )

    def stretch(name: str, thin: int, deadline: float, draws: int = lengths.draws) -> Draw:
        nonlocal states
        states, kept = run_chains(
            Sweep(plan.kernel),
            keys,
            states,
            data,
            name=f"blocked {name}",
            draws=draws,
            thin=thin,
            keep=keep_draw,
            checkpoints=checkpoints,
            deadline=deadline,
        )
        return kept

    def completed(kept: Draw, **facts: Any) -> Samples:
        return Samples(merge_chains(kept), np.asarray(data.edges)[::2], {"sampler": "blocked", **facts})

    with expect_sweeps(lengths.warmup + lengths.draws * lengths.thin):
        if lengths.warmup:
            stretch("warm-up", lengths.warmup, np.inf, 1)
        kept, facts = draw_until(lambda kept: converged(completed(kept)), stretch, lengths, started)
    return completed(kept, **facts)


def sample_pure(key: PRNGKeyArray, cohort: Cohort, priors: Priors, plan: Plan) -> tuple[Draw, Array]:
    """`sample` as a pure function, to jit and vmap."""
    keys, states, data = _start(key, cohort, priors, plan.lengths.warmup, *_shape(plan))
    return scan_chains(Sweep(plan.kernel), keep_draw, keys, states, data, plan.lengths)[1], data.edges[::2]


def _shape(plan: Plan) -> tuple[str, bool, int, int]:
    return plan.kernel, plan.shared, plan.cells, plan.lengths.chains


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _start(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    warmup: int,
    kernel: str,
    shared: bool,
    cells: int,
    chains: int,
) -> tuple[PRNGKeyArray, State, Data]:
    data = prepare(cohort, priors, shared=shared, warmup=warmup, cells=cells)
    start_keys, keys = jax.random.split(key, (2, chains))
    return keys, jax.vmap(lambda key: initial_state(key, data, kernel))(start_keys), data
