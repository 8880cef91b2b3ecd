"""Help for chains in warm-up that have settled in a poor mode. No chain takes anything from another."""

from dataclasses import replace

import jax
import numpy as np

from racing.gibbs.state import Data, State
from racing.gibbs.sweep import Draw

#: A sub-risk is in use while it wins more than this share of its cause's events.
LEAST_SHARE = 0.01
#: A chain lags if its log-likelihood is this many of its standard deviations below the best chain's.
_LAG = 2.0
#: The shape of each weight's gamma prior while sub-risks are kept from dying.
_LIVELY = 4.0


def lively(data: Data) -> Data:
    """The data under a prior that keeps every sub-risk alive, so that each can look for events to explain."""
    mass = _LIVELY * np.asarray(data.truncation)
    return replace(data, priors=replace(data.priors, mass_shape=10 * mass, mass_rate=10 + 0 * mass))


def lagging(records: Draw) -> np.ndarray:
    """Which chains fit far worse than the best one, over the second half of some sweeps."""
    late = np.asarray(records.log_likelihood, float)[:, records.log_likelihood.shape[1] // 2 :]
    return late.mean(axis=1) < late.mean(axis=1).max() - _LAG * np.median(late.std(axis=1))


def reseeded(states: State, records: Draw, chains: np.ndarray) -> State:
    """In these chains, make each idle sub-risk the twin of a busy one. Twins part if the data ask for it."""
    racing, events = jax.tree.map(np.array, (states.racing, records.events[:, -1]))
    for chain, cause, idle in np.argwhere(chains[:, None, None] & np.isfinite(racing.log_weights)):
        won = events[chain, cause]
        if won[idle] < LEAST_SHARE * won.sum():
            busy = won.argmax()
            won[[idle, busy]] = won[busy] / 2
            racing.log_weights[chain, cause, busy] -= np.log(2)
            for leaf in jax.tree.leaves(racing):
                leaf[chain, cause, idle] = leaf[chain, cause, busy]
    return replace(states, racing=racing)
