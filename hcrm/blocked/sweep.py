"""The blocked sweep: a fixed number of array operations, whatever the number of events."""

from dataclasses import dataclass

from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked.events import allocate, impute
from hcrm.blocked.masses import update_masses, update_root
from hcrm.blocked.state import Data, State, middles, spread
from hcrm.blocked.trajectories import move_coefficients, move_masses
from hcrm.gibbs.rates import Rates
from hcrm.gibbs.sweep import update_scales
from hcrm.model.kernels import Kernel
from riskrace.sampling.philox import shifted


@dataclass(frozen=True)
class Sweep:
    """One pass over everything, for the named kernel. It also tells where the masses sit."""

    kernel: str

    def __call__(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Array]:
        keys = [shifted(key, 8 * number, 1) for number in range(5)]
        matrix = spread(Kernel(self.kernel, state.kernel), data.edges)
        if state.exits is not None:
            state = state._replace(exits=impute(keys[0], state, data, matrix))
        state, at_risk = move_coefficients(keys[1], state, data, state.exits or data.exits, matrix)
        if state.coefficients.size:
            state = state._replace(
                scales=update_scales(keys[2], state.scales, state.coefficients, data.priors)
            )
        state = move_masses(keys[3], state, data, state.exits or data.exits, at_risk, self.kernel)
        state = redraw_measures(keys[4], state, data, at_risk, self.kernel)
        return state._replace(sweeps=state.sweeps + 1), middles(data.edges)


def redraw_measures(key: PRNGKeyArray, state: State, data: Data, at_risk: Array, kernel: str) -> State:
    """Allocate the events, then update the concentration, the root and the causes' masses."""
    matrix = spread(Kernel(kernel, state.kernel), data.edges)
    rates = Rates.of(data.priors, at_risk @ matrix, len(state.masses))
    state = state._replace(seated=allocate(key, state.masses, state.exits or data.exits, data, matrix))
    state = update_root(shifted(key, 1, 1), state, data, rates)
    return state._replace(masses=update_masses(shifted(key, 4, 1), state, data, rates))
