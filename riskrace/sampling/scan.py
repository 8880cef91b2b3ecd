"""The sweeps of one chain as a pure function, for the driver and for whole fits under a trace."""

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from riskrace.numerics import select_tree, varying
from riskrace.sampling.philox import shifted

Step = Callable[[PRNGKeyArray, Any, Any], tuple[Any, Any]]
Keep = Callable[[Any, Any], Any]

_BUFFER_BYTES = 1 << 24
BUFFER_DRAWS = 256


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
    sweep = sweep_of(step, keep)
    return loop(sweep, key, data, phase_number(name), max(thin, 1), state, 0, draws * thin, draws)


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
    numbers = np.array([phase_number(name) for name in phases], np.int32)
    run, room = partial(loop, sweep_of(step, keep), key, data), int(draws.max())

    def turn(carry: tuple[PyTree, PyTree], phase: tuple) -> tuple[tuple[PyTree, PyTree], None]:
        number, thin, sweeps = phase
        state, records = run(number, thin, carry[0], 0, sweeps, room)
        changed = after_first(state, jax.tree.map(lambda leaf: leaf[: draws[0]], records))
        return (select_tree(number == numbers[0], changed, state), records), None

    none = run(0, 1, state, 0, 0, 0)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), none)
    records = jax.lax.scan(turn, varying((state, blank)), (numbers, np.maximum(thins, 1), draws * thins))[0][
        1
    ]
    return jax.tree.map(lambda leaf: leaf[: draws[-1]], records)


def phase_number(name: str) -> int:
    return zlib.crc32(name.encode()) >> 9


def sweep_of(step: Step | Interleaved, keep: Keep) -> Callable[..., tuple[PyTree, PyTree]]:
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
        return state, jax.lax.cond(wanted, lambda: varying(keep(state, info)), lambda: varying(blank))

    return sweep


def loop(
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
        capacity = min(max(_BUFFER_BYTES // max(size, 1), 1), BUFFER_DRAWS)
    buffer = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), record)
    if capacity == 0:
        return state, buffer

    def body(number: Any, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        wanted = jnp.asarray((number + 1) % thin == 0, bool)  # a weak type would trace the sweep again
        state, record = sweep(shifted(key, number, 0), carry[0], data, jnp.asarray(number, jnp.int32), wanted)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number // thin - start // thin, axis=0)
        return state, jax.tree.map(put, carry[1], record)

    return jax.lax.fori_loop(start, stop, body, varying((state, buffer)))
