"""Replicates in batches: vmapped, shared among cores or devices, and sized to a memory budget."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from riskrace.errors import InputError
from riskrace.numerics import padded_range
from riskrace.posterior import Replicate
from riskrace.pure import Method
from riskrace.runtime.checkpoint import Checkpoint
from riskrace.runtime.devices import cores, in_parallel, one_core_jit
from riskrace.runtime.progress import progress_bar
from riskrace.study.replicate import Plan, ReplicateResult

#: Replicates on an accelerator at a time, and the most on a core.
_ACCELERATOR_BATCH, _CORE_BATCH = 256, 8
#: A sweep over fewer rows than this spends much of a core's time between its kernels.
_CORE_ROWS = 2560
#: The batches of each core from one chance of a checkpoint to the next, when all wait for the slowest.
_TURNS = 4
_GIGABYTE = 1e9
_last: dict[str, Any] = {}


class Program(NamedTuple):
    """How a study's replicates are worked through.

    Attributes
    ----------
    work
        From the number of a batch and its two rows of seeds to its results.
    batch : int
        The replicates that each core or accelerator works on at a time.
    lanes : int
        The batches that run side by side.
    gigabytes : float
        What they take on each device, by the compiler's account. NaN for ordinary fits.
    """

    work: Callable[[int, np.ndarray], ReplicateResult]
    devices: Sequence[jax.Device]
    batch: int
    lanes: int
    gigabytes: float

    def run(self, data_seeds: np.ndarray, seeds: np.ndarray, saved: Checkpoint) -> ReplicateResult:
        """The outcome of each pair of seeds, going on from those that `saved` holds."""
        earlier = saved.load(ReplicateResult(*range(len(ReplicateResult._fields))))  # type: ignore[arg-type]
        parts = [] if earlier is None else [earlier]
        done, pairs = sum(len(part.ok) for part in parts), np.array([data_seeds, seeds], np.int32)
        size = self.batch * self.lanes * (_TURNS if self.devices[0].platform == "cpu" else 1)

        def work(first: int) -> ReplicateResult:
            outcome = self.work(first // self.batch, pairs[:, padded_range(first, self.batch, len(seeds))])
            return ReplicateResult(*(part[: len(seeds) - first] for part in outcome))

        with progress_bar(len(seeds), "replicate", "studying") as bar:
            bar.update(done)
            try:
                for first in range(done, len(seeds), size):
                    stop = min(first + size, len(seeds))
                    parts += in_parallel(work, range(first, stop, self.batch), self.lanes)
                    bar.update(stop - first)
                    if saved.due():
                        saved.save(_joined(parts))
            finally:
                if parts:
                    saved.save(_joined(parts))
        return _joined(parts)


def program_of(
    plan: Plan, devices: Sequence[jax.Device], replicates: int, memory: float, batch: int | None
) -> Program:
    """Compile a study's one program for each device, unless its replicates must be ordinary fits.

    Replicates exchange nothing, so each device runs its batches by itself. `jax.shard_map` would do the same,
    but jaxlib 0.10 cannot partition a program that seeds a Philox key.
    """
    cpu = devices[0].platform == "cpu"
    if (pure := plan.pure_fit()) is None:

        def fit(number: int, pairs: np.ndarray) -> ReplicateResult:
            return ReplicateResult(*(part[None] for part in plan.ordinary_fit(*pairs[:, 0].tolist())))

        # A fit may shard itself over all devices, and two such programs at once could wait for each other.
        return Program(fit, devices, 1, cores() if cpu and len(devices) == 1 else 1, np.nan)

    devices = devices[:replicates]
    threads = max(cores() // len(devices), 1) if cpu else 1
    each = -(-replicates // (len(devices) * (1 if batch else threads)))
    most = batch or (_core_batch(plan) if cpu else _ACCELERATOR_BATCH)

    numbers, function = _batched(plan, pure)

    def lowered(device: jax.Device) -> jax.stages.Lowered:
        return function.lower(*jax.device_put((numbers, np.zeros((2, size), np.int32)), device))

    while True:
        size = -(-each // -(-each // most))
        first = lowered(devices[0]).compile()
        needs = first.memory_analysis()
        used = 0 if needs is None else (needs.temp_size_in_bytes + needs.output_size_in_bytes) / _GIGABYTE
        if used <= memory:
            break
        if size == 1:
            raise InputError(
                f"One replicate needs {used:.2g} GB, and study.memory is {memory:g}. "
                "Raise that, or use fewer rows, draws, subjects or times."
            )
        most = max(int(size * memory / used), 1)
    compiled = [first, *in_parallel(jax.stages.Lowered.compile, map(lowered, devices[1:]))]
    threads = min(threads, int(memory / max(used, 1e-9)))

    def work(number: int, pairs: np.ndarray) -> ReplicateResult:
        place = number % len(devices)
        found = jax.tree.map(np.array, compiled[place](*jax.device_put((numbers, pairs), devices[place])))
        for lane in np.flatnonzero(~found.ok) if plan.model.outgrows else ():
            for part, value in zip(found, plan.ordinary_fit(*pairs[:, lane].tolist()), strict=True):
                part[lane] = value
        return found

    return Program(work, devices, size, threads * len(devices), threads * used)


def _batched(plan: Plan, fit: Callable[..., Replicate]) -> tuple[PyTree, Any]:
    """The numbers of a fit, and the jitted function of those and a batch's seeds.

    The next study takes the same function if it differs only in such numbers, as in a sweep over a prior.
    """
    numbers, static = eqx.partition(fit, eqx.is_array_like)

    def replicate(numbers: PyTree, pairs: jax.Array) -> ReplicateResult:
        one = partial(plan.replicate, eqx.combine(numbers, static))
        if pairs.shape[1] > 1:
            return jax.vmap(one)(*pairs)
        return ReplicateResult(*(part[None] for part in one(*pairs[:, 0])))

    key = (plan.identity(), static) if isinstance(fit, Method) and plan.scenario.spelt_out else None
    if key is None or _last.get("key") != key:
        _last.update(key=key, function=one_core_jit(replicate, long=True))
    return numbers, _last["function"]


def _core_batch(plan: Plan) -> int:
    """Small Gibbs samplers gain by sharing kernels. An optimiser loses, as a batch waits for its slowest."""
    settings, terms = plan.model.settings_in_force(), 1 + plan.design.shape[1]
    if settings.get("inference") != "gibbs":
        return 1
    return min(max(_CORE_ROWS // (settings["chains"] * (plan.rows + terms**3)), 1), _CORE_BATCH)


def _joined(parts: Sequence[ReplicateResult]) -> ReplicateResult:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
