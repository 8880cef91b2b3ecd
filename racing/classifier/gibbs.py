"""The Gibbs sampler of the classifier: the racing updates, around a time that nobody saw."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from racing.classifier.updates import (
    Chain,
    allocate_rows,
    glide_coefficients,
    stretch_coefficients,
    walk_times,
)
from racing.collapsed import leap_coefficients
from racing.conjugate import draw_coefficients, draw_precisions, draw_weights
from racing.exposure import Period
from racing.gibbs import Draw
from racing.priors import Priors
from racing.schedule import Samples, run_schedule
from racing.state import Data, initial_state, prepare
from riskrace.cohort import Cohort, bucket
from riskrace.sampling.philox import shifted


class Sweep(eqx.Module):
    """The Markov kernel ``step(key, state, data) -> (state, draw)`` for one chain, un-jitted."""

    polya_gamma: str = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, state: Any, data: Data) -> tuple[Any, Draw]:
        keys = [shifted(key, number, 1) for number in range(11)]
        state, density = walk_times(keys[0], state, data)
        allocation = allocate_rows(keys[1], state, data)
        draw = Draw(state.racing, density @ data.cohort.weight, allocation.events)
        timed = replace(data, period=Period(state.log_times, None))
        state, prior = draw_coefficients(keys[2:4], state, timed, allocation, self.polya_gamma)
        state, totals = leap_coefficients(keys[4], state, timed, allocation, prior)
        state = draw_weights(keys[5:8], state, timed, allocation.events, totals.exposure)
        state = glide_coefficients(keys[8], state, data, prior)
        if not data.priors.separate_precisions:
            state = stretch_coefficients(keys[9], state, data)
        return draw_precisions(keys[10], state, data), draw


def initial_chain(key: PRNGKeyArray, data: Data, max_subrisks: int, warmup: Any) -> Chain:
    """The racing sampler's start, with every time at 1."""
    weight = data.cohort.weight
    state = initial_state(key, data, max_subrisks)
    return Chain.of(state, jnp.zeros_like(weight), jnp.log(weight.sum()), jnp.asarray(warmup, weight.dtype))


def sample(
    key: PRNGKeyArray,
    cohort: Cohort,
    priors: Priors,
    *,
    max_subrisks: int,
    polya_gamma: str,
    prune: bool,
    warmup: int,
    draws: int,
    chains: int,
    thin: int,
) -> Samples:
    """Run the racing schedule on the design and causes of a cohort. Its times are ignored."""
    cohort = Cohort.of(cohort.design, np.ones(cohort.n_rows), cohort.cause, cohort.n_causes)
    padded, priors = cohort.padded(bucket(cohort.n_rows)), jax.tree.map(float, priors)
    start = _start(key, padded, priors, warmup, max_subrisks, chains)
    return run_schedule(Sweep(polya_gamma), *start, prune=prune, warmup=warmup, draws=draws, thin=thin)


@partial(jax.jit, static_argnums=(4, 5))
def _start(
    key: PRNGKeyArray, cohort: Cohort, priors: Priors, warmup: int, max_subrisks: int, chains: int
) -> tuple[PRNGKeyArray, Chain, Data]:
    data = prepare(cohort, priors, max_subrisks)
    start_keys, keys = jax.random.split(key, (2, chains))
    return keys, jax.vmap(lambda key: initial_chain(key, data, max_subrisks, warmup))(start_keys), data
