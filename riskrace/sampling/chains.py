"""The one driver that jits, thins and records every Markov kernel, on all cores or all accelerators.

A kernel is an un-jitted ``step(key, state, data) -> (state, info)`` for one chain. The key of a sweep depends
only on the chain's key, the phase's name and the sweep's number, so a result does not depend on how the
run was cut into chunks. On a CPU each chain is a program of its own, so neither does it depend on the cores.
"""

import math
import time
from contextlib import AbstractContextManager
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import in_parallel, on_cpu, one_core_jit, peer_devices
from riskrace.runtime.progress import progress_bar
from riskrace.sampling.scan import (
    BUFFER_DRAWS,
    Interleaved,
    Keep,
    Step,
    keep_state,
    loop,
    phase_number,
    sweep_of,
)

_CHUNK_SECONDS = 0.5
#: With fewer rows on a device, its exchanges with the others would outweigh its work.
_LEAST_SHARD = 1 << 17


class OutOfTime(Exception):
    """The deadline passed before the chains were done."""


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

    Between chunks it shows progress and writes a checkpoint. A state holds numeric arrays only, and stays on
    its device.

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
    rows = max((size for leaf in jax.tree.leaves(data) for size in np.shape(leaf)), default=0)
    groups, total = _groups(len(keys), rows), draws * thin
    shared = {devices: _placed((arrays, data), devices, rows) for devices in {own for _, own in groups}}
    words, kind = jax.device_get(jax.random.key_data(keys)), jax.random.key_impl(keys)

    def split(states: PyTree) -> list[PyTree]:
        return [jax.tree.map(itemgetter(chains), states) for chains, _ in groups]

    def advance(parts: list[PyTree], start: int, stop: int, group: int) -> tuple[PyTree, PyTree]:
        chains, devices = groups[group]
        own = words[chains], parts[group], phase_number(name), max(thin, 1), start, stop
        return _ADVANCE[heavy]((static, kind), *shared[devices], *_placed(own, devices))

    def advance_all(parts: list[PyTree], start: int, stop: int) -> tuple[list[PyTree], PyTree]:
        moved = in_parallel(
            lambda one: jax.block_until_ready(advance(parts, start, stop, one)), range(len(groups))
        )
        return [state for state, _ in moved], _joined([records for _, records in moved])

    states = jax.device_get(states)  # drops weak types, which would compile twice
    _, buffer = advance(split(states), 0, 0, 0)  # compiles once, before the threads start
    capacity = min((leaf.shape[1] for leaf in jax.tree.leaves(buffer)), default=BUFFER_DRAWS)
    kept = jax.tree.map(lambda leaf: np.zeros((len(words), draws, *leaf.shape[2:]), leaf.dtype), buffer)
    saved = checkpoints.next(name)
    done, states, kept = saved.load((0, states, kept)) or (0, states, kept)
    done, parts, sweeps = int(done), split(states), 1
    reached = done, parts  # one name, so that an interruption cannot part the two
    with progress_bar(total, "sweep", name) as bar:
        bar.update(done)
        try:
            while done < total:
                stop = min(done + sweeps, total, (done // thin + capacity) * thin)
                if (started := time.monotonic()) > deadline:
                    raise OutOfTime
                parts, buffer = advance_all(parts, done, stop)
                pace = (stop - done) / max(time.monotonic() - started, 1e-6)
                first, last = done // thin, stop // thin
                for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(buffer), strict=True):
                    whole[:, first:last] = part[:, : last - first]
                bar.update(stop - done)
                done, sweeps = stop, max(1, min(int(pace * _CHUNK_SECONDS), 16 * sweeps))
                reached = done, parts
                if saved.due():
                    saved.save((done, _joined(parts), kept))
        finally:
            saved.save((reached[0], states := _joined(reached[1]), kept))
    return states, kept


def _groups(chains: int, rows: int) -> list[tuple[np.ndarray, tuple[jax.Device, ...]]]:
    """The chains of each program, and its devices.

    A CPU takes one chain in a program, and an accelerator a share. Spare accelerators divide a chain's rows.
    """
    devices = peer_devices() * (chains if on_cpu() else 1)
    count = min(len(devices), chains)
    each = math.gcd(rows, max(min(len(devices) // count, rows // _LEAST_SHARD), 1))
    return [
        (some, tuple(devices[number * each : (number + 1) * each]))
        for number, some in enumerate(np.array_split(np.arange(chains), count))
    ]


def _placed(tree: PyTree, devices: tuple[jax.Device, ...], rows: int | None = None) -> PyTree:
    """Some arrays on some devices, which divide any axis as long as `rows`."""
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    mesh = jax.sharding.Mesh(np.array(devices), "rows")

    def layout(leaf: Any) -> jax.NamedSharding:
        shape = np.shape(leaf)
        axes = [*[None] * shape.index(rows), "rows"] if rows in shape else []
        return jax.NamedSharding(mesh, jax.P(*axes))

    return jax.device_put(tree, jax.tree.map(layout, tree))


def _joined(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *jax.device_get(parts))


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
    sweep, keys = sweep_of(*eqx.combine(arrays, static[0])), jax.random.wrap_key_data(words, impl=static[1])  # type: ignore[arg-type]

    def chain(key: PRNGKeyArray, state: PyTree) -> tuple[PyTree, PyTree]:
        return loop(sweep, key, data, phase, thin, state, start, stop, None)

    if len(keys) > 1:
        return jax.vmap(chain)(keys, states)
    return jax.tree.map(lambda leaf: leaf[None], chain(*jax.tree.map(lambda leaf: leaf[0], (keys, states))))


_ADVANCE = {heavy: one_core_jit(_advance, long=not heavy, static_argnums=0) for heavy in (False, True)}
