"""The Gibbs sampler of the classifier: the racing updates, around a time that nobody saw."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from racing.classifier.updates import (
    Chain,
    allocate_rows,
    hmc_coefficients_and_times,
    stretch_coefficients,
    walk_times,
)
from racing.gibbs.collapsed import hmc_coefficients
from racing.gibbs.conjugate import draw_coefficients, draw_precisions, draw_weights
from racing.gibbs.state import Data, initial_state
from racing.gibbs.sweep import Draw
from racing.model.exposure import Period
from riskrace.sampling.philox import shifted


class Sweep(eqx.Module):
    """The Markov kernel ``step(key, state, data) -> (state, draw)`` for one chain, un-jitted."""

    polya_gamma: str = eqx.field(static=True)
    tuning: Any = 0

    def init(self, key: PRNGKeyArray, data: Data, max_subrisks: int) -> Chain:
        """The racing sampler's start, with every time at 1. It adapts for the first `tuning` sweeps."""
        weight, state = data.cohort.weight, initial_state(key, data, max_subrisks)
        return Chain.of(
            state, jnp.zeros_like(weight), jnp.log(weight.sum()), jnp.asarray(self.tuning, weight.dtype)
        )

    def __call__(self, key: PRNGKeyArray, state: Any, data: Data) -> tuple[Any, Draw]:
        keys = [shifted(key, number, 1) for number in range(11)]
        state, density = walk_times(keys[0], state, data)
        allocation = allocate_rows(keys[1], state, data)
        draw = Draw(state.racing, density @ data.cohort.weight, allocation.events)
        timed = replace(data, period=Period(state.log_times, None))
        state, prior = draw_coefficients(keys[2:4], state, timed, allocation, self.polya_gamma)
        state, totals = hmc_coefficients(keys[4], state, timed, allocation, prior)
        state = draw_weights(keys[5:8], state, timed, allocation.events, totals.exposure)
        state = hmc_coefficients_and_times(keys[8], state, data, prior)
        if not data.priors.separate_precisions:
            state = stretch_coefficients(keys[9], state, data)
        return draw_precisions(keys[10], state, data), draw
