"""The one driver that jits, vmaps, thins and records every Markov kernel.

A kernel is an un-jitted ``step(key, state, data) -> (state, info)`` for one chain. The key of a sweep depends
only on the chain's key, the phase's name and the sweep's number, so a result does not depend on how the
run was cut into chunks.
"""

import time
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from riskrace.runtime.checkpoint import checkpoint
from riskrace.runtime.progress import progress_bar
from riskrace.sampling.philox import shifted

Step = Callable[[PRNGKeyArray, Any, Any], tuple[Any, Any]]
Keep = Callable[[Any, Any], Any]

_CHUNK_SECONDS = 0.5
_BUFFER_BYTES = 1 << 24
_BUFFER_DRAWS = 256


def keep_state(state: PyTree, info: PyTree) -> PyTree:
    """Record the state after a sweep."""
    return state


def keep_info(state: PyTree, info: PyTree) -> PyTree:
    """Record what a sweep tells of itself."""
    return info


def expect_sweeps(total: int) -> AbstractContextManager[Any]:
    """Show one progress bar across the `run_chains` calls of a block."""
    return progress_bar(total, "sweep")


def run_chains(
    step: Step,
    keys: PRNGKeyArray,
    states: PyTree,
    data: PyTree,
    *,
    name: str,
    draws: int,
    thin: int = 1,
    keep: Keep = keep_state,
) -> tuple[PyTree, PyTree]:
    """Run ``draws * thin`` sweeps of several chains together, in chunks of about half a second.

    Between chunks it shows progress and writes a checkpoint. A state holds numeric arrays only.

    Parameters
    ----------
    step
        The kernel: a hashable function or an equinox module.
    keys, states
        One of each for every chain, along the first axis.
    data
        What all chains share.
    name
        The phase, such as ``"warm-up"``. It labels the progress bar and must differ between phases.
    draws, thin
        How many records to keep, and the sweeps from one to the next. Neither causes a compilation.
    keep
        ``keep(state, info)`` gives what to record. By default, the state.

    Returns
    -------
    states, kept
        The last states, and the records as NumPy arrays with axes (chains, draws, ...).
    """
    arrays, static = eqx.partition((step, keep), eqx.is_array)
    advance = partial(_advance, static, arrays, keys, jax.device_put(data), _phase_number(name), max(thin, 1))
    total = draws * thin
    states = jax.device_put(jax.device_get(states))  # drops weak types, which would compile twice
    states, buffer = advance(states, 0, 0)
    capacity = min((leaf.shape[1] for leaf in jax.tree.leaves(buffer)), default=_BUFFER_DRAWS)
    kept = jax.tree.map(lambda leaf: np.zeros((leaf.shape[0], draws, *leaf.shape[2:]), leaf.dtype), buffer)
    saved = checkpoint(name)
    done, states, kept = saved.load((0, states, kept)) or (0, states, kept)
    done, states, sweeps = int(done), jax.device_put(states), 1
    reached = done, states  # one name, so that an interruption cannot part the two
    with progress_bar(total, "sweep", name) as bar:
        bar.update(done)
        try:
            while done < total:
                stop = min(done + sweeps, total, (done // thin + capacity) * thin)
                started = time.perf_counter()
                states, buffer = jax.block_until_ready(advance(states, done, stop))
                pace = (stop - done) / max(time.perf_counter() - started, 1e-6)
                first, last = done // thin, stop // thin
                for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(buffer), strict=True):
                    whole[:, first:last] = np.asarray(part)[:, : last - first]
                bar.update(stop - done)
                done, sweeps = stop, max(1, min(int(pace * _CHUNK_SECONDS), 16 * sweeps))
                reached = done, states
                if saved.due():
                    saved.save((*reached, kept))
        finally:
            saved.save((*reached, kept))
    return states, kept


def scan_chain(
    step: Step,
    key: PRNGKeyArray,
    state: PyTree,
    data: PyTree,
    *,
    name: str,
    draws: int,
    thin: int = 1,
    keep: Keep = keep_state,
) -> tuple[PyTree, PyTree]:
    """`run_chains` for one chain as a pure function, for callers that jit or vmap a whole fit."""
    sweep = _sweep_of(step, keep)
    return _loop(sweep, key, data, _phase_number(name), max(thin, 1), state, 0, draws * thin, draws)


def _phase_number(name: str) -> int:
    return zlib.crc32(name.encode()) >> 9


def _sweep_of(step: Step, keep: Keep) -> Callable[..., tuple[PyTree, PyTree]]:
    """Wrap a kernel to return its record when `wanted`, and zeros otherwise. The jit saves a second trace."""

    @jax.jit
    def sweep(key: PRNGKeyArray, state: PyTree, data: PyTree, wanted: Any) -> tuple[PyTree, PyTree]:
        state, info = step(key, state, data)
        blank = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(keep, state, info)
        )
        return state, jax.lax.cond(wanted, lambda: keep(state, info), lambda: blank)

    return sweep


def _loop(
    sweep: Callable[..., tuple[PyTree, PyTree]],
    key: PRNGKeyArray,
    data: PyTree,
    phase: Any,
    thin: Any,
    state: PyTree,
    start: Any,
    stop: Any,
    capacity: int | None,
) -> tuple[PyTree, PyTree]:
    """Run sweeps `start` to `stop` of one chain. The records fill a buffer from its first slot."""
    key = shifted(key, phase << 8, 1)  # leaves a kernel 256 shifts of its own
    record = jax.eval_shape(sweep, key, state, data, jnp.bool(True))[1]
    if capacity is None:
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(record))
        capacity = min(max(_BUFFER_BYTES // max(size, 1), 1), _BUFFER_DRAWS)
    buffer = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), record)
    if capacity == 0:
        return state, buffer

    def body(number: Any, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        wanted = jnp.asarray((number + 1) % thin == 0, bool)  # a weak type would trace the sweep again
        state, record = sweep(shifted(key, number, 0), carry[0], data, wanted)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number // thin - start // thin, axis=0)
        return state, jax.tree.map(put, carry[1], record)

    return jax.lax.fori_loop(start, stop, body, (state, buffer))


@partial(jax.jit, static_argnums=0)
def _advance(
    static: PyTree,
    arrays: PyTree,
    keys: PRNGKeyArray,
    data: PyTree,
    phase: int,
    thin: int,
    states: PyTree,
    start: int,
    stop: int,
) -> tuple[PyTree, PyTree]:
    sweep = _sweep_of(*eqx.combine(arrays, static))
    return jax.vmap(lambda key, state: _loop(sweep, key, data, phase, thin, state, start, stop, None))(
        keys, states
    )
