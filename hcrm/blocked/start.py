"""Where the blocked chains start."""

from functools import partial

import jax
from jaxtyping import PRNGKeyArray

from hcrm.blocked.state import Data, State, initial_state, prepare
from hcrm.model.priors import Priors
from hcrm.plan import Plan
from riskrace.cohort import Cohort


def start_blocked(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, plan: Plan
) -> tuple[PRNGKeyArray, State, Data]:
    """The key and the first state of each chain, and their data."""
    return _start_blocked(
        key, cohort, priors, plan.lengths.warmup, plan.kernel, plan.shared, plan.cells, plan.lengths.chains
    )


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _start_blocked(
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
