"""The log-likelihood of a cohort under each of many draws, in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Array, Float

from racing.model.likelihood import Racing, log_likelihood, winner_probabilities
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import padded_range
from riskrace.runtime.devices import cores, in_parallel, one_core_jit

_BATCH_DRAWS = 25
#: Kinds that the likelihood treats alike, and that so can share a compilation.
_ALIKE = {"time_varying": "delayed_entry", "unknown_time": "interval"}


def total_log_likelihood(draws: Racing, cohort: Cohort) -> Float[np.ndarray, "..."]:
    """One number for each draw. The draws may have any leading axes."""
    totals = [part.sum(1, dtype=np.float64) for part in _batches(_log_likelihoods, draws, cohort)]
    return np.concatenate(totals).reshape(draws.shapes.shape[:-2])


def subject_log_likelihood(draws: Racing, cohort: Cohort, time_scale: float) -> Float[np.ndarray, "draws _"]:
    """The sum over each subject's rows, with densities per unit of the user's time."""
    padded = cohort.padded(bucket(cohort.n_rows))  # as in a fit, which may have compiled this
    subject = np.asarray(cohort.subject)
    order = np.argsort(subject, kind="stable")
    firsts = np.flatnonzero(np.diff(subject[order], prepend=-1))
    units = np.log(time_scale) * np.asarray(cohort.weight) * np.equal(cohort.time, cohort.upper)
    return np.concatenate(
        [
            np.add.reduceat(part[:, order] - units[None, order], firsts, axis=1)
            for part in _batches(_log_likelihoods, draws, padded)
        ]
    )


def expected_events(draws: Racing, cohort: Cohort) -> Float[np.ndarray, "... causes subrisks"]:
    """How many events each sub-risk is expected to have won, given the data and the draw."""
    return np.concatenate(list(_batches(_expected_events, draws, cohort))).reshape(draws.shapes.shape)


def _batches(
    function: Callable[[Racing, Cohort], Array], draws: Racing, cohort: Cohort
) -> Iterator[np.ndarray]:
    lead = draws.shapes.ndim - 2
    flat = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *leaf.shape[lead:])), draws)
    count = len(flat.shapes)
    cohort = replace(cohort, kinds=frozenset(_ALIKE.get(kind, kind) for kind in cohort.kinds))

    def batch(first: int) -> np.ndarray:
        chosen = padded_range(first, _BATCH_DRAWS, count)
        return np.asarray(function(jax.tree.map(itemgetter(chosen), flat), cohort))[: count - first]

    yield batch(0)  # compiles once, before the threads start
    firsts = range(_BATCH_DRAWS, count, _BATCH_DRAWS)
    for top in range(0, len(firsts), cores()):
        yield from in_parallel(batch, firsts[top : top + cores()])


@one_core_jit
def _log_likelihoods(draws: Racing, cohort: Cohort) -> Array:
    return jax.lax.map(lambda racing: log_likelihood(racing, cohort), draws)


@partial(one_core_jit, long=True)
def _expected_events(draws: Racing, cohort: Cohort) -> Array:
    return jax.lax.map(lambda racing: winner_probabilities(racing, cohort).sum(-1), draws)
