"""A whole fit by the blocked sampler: start, warm up and sample."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from hcrm.blocked.start import start_blocked
from hcrm.blocked.state import keep_draw
from hcrm.blocked.sweep import Sweep
from hcrm.gibbs.schedule import Samples
from hcrm.model.curves import Draw
from hcrm.model.priors import Priors
from hcrm.plan import Plan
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
    keys, states, data = start_blocked(key, cohort.padded(bucket(cohort.n_rows)), priors, plan)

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
