"""The one driver that jits, thins and records every Markov kernel, on all cores or all accelerators.

A kernel is an un-jitted ``step(key, state, data) -> (state, info)`` for one chain. The key of a sweep depends
only on the chain's key, the phase's name and the sweep's number, so a result does not depend on how the
run was cut into chunks. On a CPU each chain is a program of its own, so neither does it depend on the cores.
"""

import time
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from riskrace.numerics import select_tree
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import in_parallel, one_core_jit, peer_devices
from riskrace.runtime.progress import progress_bar
from riskrace.sampling.philox import shifted

Step = Callable[[PRNGKeyArray, Any, Any], tuple[Any, Any]]
Keep = Callable[[Any, Any], Any]

_CHUNK_SECONDS = 0.5
_BUFFER_BYTES = 1 << 24
_BUFFER_DRAWS = 256


class OutOfTime(Exception):
    """The deadline passed before the chains were done."""


class Interleaved(eqx.Module):
    """A kernel, and a costlier one that runs before every so many sweeps and returns only the state."""

    step: Step
    occasional: Callable[[PRNGKeyArray, Any, Any], Any]
    every: int


def keep_state(state: PyTree, info: PyTree) -> PyTree:
    """Record the state after a sweep."""
    return state


def keep_info(state: PyTree, info: PyTree) -> PyTree:
    """Record what a sweep tells of itself."""
    return info


def expect_sweeps(total: int | None) -> AbstractContextManager[Any]:
    """Show one progress bar across the `run_chains` calls of a block."""
    return progress_bar(total, "sweep")


def run_chains(
    step: Step | Interleaved,
    keys: PRNGKeyArray,
    states: PyTree,
    data: PyTree,
    *,
    name: str,
    draws: int,
    thin: int = 1,
    keep: Keep = keep_state,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    deadline: float = np.inf,
    heavy: bool = False,
) -> tuple[PyTree, PyTree]:
    """Run ``draws * thin`` sweeps of several chains side by side, in chunks of about half a second.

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
    deadline
        The moment of ``time.monotonic()`` after which to give up, with `OutOfTime`.
    heavy
        Whether the run is long enough to repay a slower compilation of a faster program.

    Returns
    -------
    states, kept
        The last states, and the records, all as NumPy arrays. The records have axes (chains, draws, ...).
    """
    arrays, static = eqx.partition((step, keep), eqx.is_array)
    groups, total = _groups(len(keys)), draws * thin
    shared = {device: jax.device_put((arrays, data), device) for _, device in groups}
    words, kind = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)

    def advance(states: PyTree, start: int, stop: int, group: tuple[Any, jax.Device]) -> PyTree:
        chains, device = group
        own = jax.tree.map(lambda leaf: leaf[chains], (words, states))
        span = _phase_number(name), max(thin, 1), start, stop
        return jax.device_get(_ADVANCE[heavy]((static, kind), *shared[device], *own, *span))

    states = jax.device_get(states)  # drops weak types, which would compile twice
    _, buffer = advance(states, 0, 0, groups[0])  # compiles once, before the threads start
    capacity = min((leaf.shape[1] for leaf in jax.tree.leaves(buffer)), default=_BUFFER_DRAWS)
    kept = jax.tree.map(lambda leaf: np.zeros((len(words), draws, *leaf.shape[2:]), leaf.dtype), buffer)
    saved = checkpoints.next(name)
    done, states, kept = saved.load((0, states, kept)) or (0, states, kept)
    done, sweeps = int(done), 1
    reached = done, states  # one name, so that an interruption cannot part the two
    with progress_bar(total, "sweep", name) as bar:
        bar.update(done)
        try:
            while done < total:
                stop = min(done + sweeps, total, (done // thin + capacity) * thin)
                if (started := time.monotonic()) > deadline:
                    raise OutOfTime
                parts = in_parallel(partial(advance, states, done, stop), groups)
                states, buffer = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
                pace = (stop - done) / max(time.monotonic() - started, 1e-6)
                first, last = done // thin, stop // thin
                for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(buffer), strict=True):
                    whole[:, first:last] = part[:, : last - first]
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


def scan_phases(
    step: Step,
    key: PRNGKeyArray,
    state: PyTree,
    data: PyTree,
    phases: Mapping[str, tuple[int, int]],
    after_first: Callable[[PyTree, PyTree], PyTree],
    keep: Keep = keep_state,
) -> PyTree:
    """The records of the last of some `scan_chain` calls, from one loop, so that the kernel compiles once.

    `phases` gives each name its draws and thinning. `after_first` makes the state from which the second phase
    starts, out of the state and the records that the first ends with.
    """
    draws, thins = np.array(list(phases.values()), np.int32).T
    numbers = np.array([_phase_number(name) for name in phases], np.int32)
    run, room = partial(_loop, _sweep_of(step, keep), key, data), int(draws.max())

    def turn(carry: tuple[PyTree, PyTree], phase: tuple) -> tuple[tuple[PyTree, PyTree], None]:
        number, thin, sweeps = phase
        state, records = run(number, thin, carry[0], 0, sweeps, room)
        changed = after_first(state, jax.tree.map(lambda leaf: leaf[: draws[0]], records))
        return (select_tree(number == numbers[0], changed, state), records), None

    none = run(0, 1, state, 0, 0, 0)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), none)
    records = jax.lax.scan(turn, (state, blank), (numbers, np.maximum(thins, 1), draws * thins))[0][1]
    return jax.tree.map(lambda leaf: leaf[: draws[-1]], records)


def _phase_number(name: str) -> int:
    return zlib.crc32(name.encode()) >> 9


def _groups(chains: int) -> list[tuple[np.ndarray, jax.Device]]:
    """The chains of each program, and its device: one chain on a CPU, and a share on an accelerator."""
    devices = peer_devices()
    if devices[0].platform == "cpu":
        devices *= chains
    return list(zip(np.array_split(np.arange(chains), min(len(devices), chains)), devices, strict=False))


def _sweep_of(step: Step | Interleaved, keep: Keep) -> Callable[..., tuple[PyTree, PyTree]]:
    """Wrap a kernel to return its record when `wanted`, and zeros otherwise. The jit saves a second trace."""

    @jax.jit
    def sweep(
        key: PRNGKeyArray, state: PyTree, data: PyTree, number: Any, wanted: Any
    ) -> tuple[PyTree, PyTree]:
        if isinstance(step, Interleaved):
            move = partial(step.occasional, shifted(key, 128, 1), data=data)  # type: ignore[call-arg]
            state = jax.lax.cond(number % step.every == 0, move, lambda state: state, state)
        state, info = (step.step if isinstance(step, Interleaved) else step)(key, state, data)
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
    record = jax.eval_shape(sweep, key, state, data, jnp.int32(0), jnp.bool(True))[1]
    if capacity is None:
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(record))
        capacity = min(max(_BUFFER_BYTES // max(size, 1), 1), _BUFFER_DRAWS)
    buffer = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), record)
    if capacity == 0:
        return state, buffer

    def body(number: Any, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        wanted = jnp.asarray((number + 1) % thin == 0, bool)  # a weak type would trace the sweep again
        state, record = sweep(shifted(key, number, 0), carry[0], data, jnp.asarray(number, jnp.int32), wanted)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number // thin - start // thin, axis=0)
        return state, jax.tree.map(put, carry[1], record)

    return jax.lax.fori_loop(start, stop, body, (state, buffer))


def _advance(
    static: tuple,
    arrays: PyTree,
    data: PyTree,
    words: np.ndarray,
    states: PyTree,
    phase: int,
    thin: int,
    start: int,
    stop: int,
) -> tuple[PyTree, PyTree]:
    sweep, keys = _sweep_of(*eqx.combine(arrays, static[0])), jax.random.wrap_key_data(words, impl=static[1])  # type: ignore[arg-type]

    def chain(key: PRNGKeyArray, state: PyTree) -> tuple[PyTree, PyTree]:
        return _loop(sweep, key, data, phase, thin, state, start, stop, None)

    if len(keys) > 1:
        return jax.vmap(chain)(keys, states)
    return jax.tree.map(lambda leaf: leaf[None], chain(*jax.tree.map(lambda leaf: leaf[0], (keys, states))))


_ADVANCE = {heavy: one_core_jit(_advance, long=not heavy, static_argnums=0) for heavy in (False, True)}
