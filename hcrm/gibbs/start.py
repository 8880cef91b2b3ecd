"""Where the marginal chains start, and the measures that complete their records."""

from functools import partial

import jax
from jaxtyping import Array, PRNGKeyArray

from hcrm.gibbs.posterior import Latent, draw_measures
from hcrm.gibbs.state import Data, State, extended, initial_state
from hcrm.model.curves import Draw


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def start_marginal(
    key: PRNGKeyArray, data: Data, kernel: str, n_causes: int, capacity: int, chains: int
) -> tuple[PRNGKeyArray, State, PRNGKeyArray]:
    start_keys, keys, draw_keys = jax.random.split(key, (3, chains))
    states = jax.vmap(lambda key: initial_state(key, data, kernel, n_causes, capacity))(start_keys)
    return keys, states, draw_keys[0]


@partial(jax.jit, static_argnums=3)
def with_measures(key: PRNGKeyArray, records: Latent, data: Data, kernel: str) -> tuple[Draw, Array]:
    return draw_measures(key, records, data, kernel), extended(data.edges)
