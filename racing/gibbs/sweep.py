"""One sweep of the Gibbs sampler for delegate racing. docs/methods/racing.md derives the updates."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from racing.gibbs.collapsed import hmc_coefficients, slice_shapes, walk_ceilings
from racing.gibbs.conjugate import allocate_events, draw_coefficients, draw_precisions, draw_weights
from racing.gibbs.hidden_times import slice_times
from racing.gibbs.levels import draw_levels
from racing.gibbs.state import Data, LevelEffects, State, initial_state
from racing.gibbs.travel import exposures, travel
from racing.model.likelihood import BySubrisk, Racing, lifts_of
from riskrace.sampling.philox import shifted


class Draw(NamedTuple):
    """The position from which a sweep starts, and the number of events that each sub-risk won there.

    `log_likelihood` takes the times drawn for hidden events as seen. A tuned sweep leaves that one at 0.
    """

    racing: Racing
    log_likelihood: Float[Array, ""]
    events: BySubrisk
    levels: LevelEffects | None = None


class Sweep(eqx.Module):
    """The Markov kernel ``step(key, state, data) -> (state, draw)`` for one chain, un-jitted.

    Data with a `tuning` get Hamiltonian trajectories over whole causes. Without one, only the papers' model
    can be sampled, by moves that need none.
    """

    shape: str = eqx.field(static=True)
    polya_gamma: str = eqx.field(static=True)
    plateau: bool = eqx.field(static=True, default=False)

    def init(self, key: PRNGKeyArray, data: Data, max_subrisks: int) -> State:
        """Where a chain starts."""
        return initial_state(key, data, max_subrisks, self.plateau)

    def __call__(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Draw]:
        keys = [shifted(key, number, 1) for number in range(11)]
        if state.levels is not None:
            data = replace(data, lifts=lifts_of(state.levels.effects, data.cohort))
        if data.hidden is not None:
            state, data = slice_times(keys[9], state, data)
        allocation = allocate_events(keys[0], state, data)
        spared = data.hidden is not None and data.tuning is not None
        total = 0 * state.masses[0] if spared else data.log_likelihood(state.racing)
        draw = Draw(state.racing, total, allocation.events, state.levels)
        timed = data.on_clock(state.racing)
        if state.levels is not None:
            state, timed = draw_levels(keys[10], state, timed, allocation)
            data = replace(data, lifts=timed.lifts)
        state, prior = draw_coefficients(keys[1:3], state, timed, allocation, self.polya_gamma)
        if data.tuning is not None:
            exposure = exposures(state.racing, timed)
            state = draw_weights(keys[5:8], state, data, allocation.events, exposure)
            state = travel(keys[3:5], state, data, allocation, exposure, self.shape)
            return draw_precisions(keys[8], state, data), draw
        state, totals = hmc_coefficients(keys[3], state, timed, allocation, prior)
        if self.shape != "fixed":
            state, totals = slice_shapes(keys[4], state, timed, allocation, prior, totals, self.shape)
        if self.plateau:
            state, totals = walk_ceilings(keys[10], state, data, allocation, prior, totals)
        state = draw_weights(keys[5:8], state, data, allocation.events, totals.exposure)
        state = draw_precisions(keys[8], state, data)
        return state, draw
