"""Delegate racing under the default form of its priors, written for NumPyro's NUTS.

It shares the likelihood and the `Priors` of the Gibbs sampler, and nothing else.
"""

import time
from dataclasses import dataclass

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS, init_to_median

from racing.distribution import racing_prior
from racing.model.likelihood import Racing, log_likelihood
from racing.priors import Priors
from riskrace.cohort import Cohort


@dataclass(frozen=True)
class NutsRun:
    """One chain's draws, along the first axis, and the seconds they took after warm-up."""

    racing: Racing
    seconds: float
    mean_steps: float
    divergences: int


def racing_model(cohort: Cohort, priors: Priors, subrisks: int, shape: str) -> None:
    """The joint density."""
    racing = racing_prior(
        cohort.n_causes, cohort.design.shape[1], max_subrisks=subrisks, shape=shape, priors=priors
    )
    numpyro.deterministic("racing", racing)  # type: ignore[arg-type]
    numpyro.factor("cohort", log_likelihood(racing, cohort).sum())


def run_nuts(cohort: Cohort, priors: Priors, subrisks: int, shape: str, warmup: int, draws: int) -> NutsRun:
    """Run one chain with NumPyro's default adaptation. The clock starts after compilation and warm-up."""
    kernel = NUTS(lambda: racing_model(cohort, priors, subrisks, shape), init_strategy=init_to_median)
    state = jax.jit(lambda key: kernel.init(key, warmup))(jax.random.key(0))
    advance = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    for _ in range(warmup):
        state = advance(state)
    jax.block_until_ready(state)
    started, states = time.perf_counter(), []
    for _ in range(draws):
        state = jax.block_until_ready(advance(state))
        states.append(state)
    seconds = time.perf_counter() - started
    chain = jax.tree.map(lambda *leaves: np.stack(leaves), *[(s.z, s.num_steps, s.diverging) for s in states])
    racing = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))(chain[0])["racing"]
    return NutsRun(racing, seconds, float(chain[1].mean()), int(chain[2].sum()))
