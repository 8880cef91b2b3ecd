"""Replicates in batches: vmapped, sharded over devices, and sized to a memory budget."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from riskrace.errors import InputError
from riskrace.numerics import padded_range
from riskrace.runtime.checkpoint import Checkpoint
from riskrace.runtime.progress import progress_bar
from riskrace.study.replicate import Plan, ReplicateResult

#: Replicates on one device at a time. A CPU gains little from more, and checkpoints come between batches.
_CPU_BATCH, _ACCELERATOR_BATCH = 4, 256
_GIGABYTE = 1e9


class Program:
    """A study's one program, compiled for each device.

    Replicates exchange nothing, so each device runs its shard of a batch by itself. `jax.shard_map` would do
    the same, but jaxlib 0.10 cannot partition a program that holds the Philox generator.

    Attributes
    ----------
    batch : int
        The replicates that each device works on at a time.
    gigabytes : float
        What that takes on each device, by the compiler's account.
    """

    def __init__(
        self, plan: Plan, devices: Sequence[jax.Device], replicates: int, memory: float, batch: int | None
    ) -> None:
        self.devices = devices[:replicates]
        each = -(-replicates // len(self.devices))
        most = batch or (_CPU_BATCH if devices[0].platform == "cpu" else _ACCELERATOR_BATCH)
        function = jax.jit(jax.vmap(plan.replicate))

        def lowered(device: jax.Device) -> jax.stages.Lowered:
            seeds = jax.ShapeDtypeStruct((self.batch,), np.int32, sharding=SingleDeviceSharding(device))
            return function.lower(seeds, seeds)

        while True:
            rounds = -(-each // most)
            self.batch = -(-each // rounds)
            first = lowered(self.devices[0]).compile()
            needs = first.memory_analysis()
            used = 0 if needs is None else needs.temp_size_in_bytes + needs.output_size_in_bytes
            self.gigabytes = used / _GIGABYTE
            if self.gigabytes <= memory:
                break
            if self.batch == 1:
                raise InputError(
                    f"One replicate needs {self.gigabytes:.2g} GB, and study.memory is {memory:g}. "
                    "Raise that, or use fewer rows, draws, subjects or times."
                )
            most = max(int(self.batch * memory / self.gigabytes), 1)
        with ThreadPoolExecutor() as pool:
            self._compiled = [first, *pool.map(jax.stages.Lowered.compile, map(lowered, self.devices[1:]))]

    def run(self, data_seeds: np.ndarray, seeds: np.ndarray, saved: Checkpoint) -> ReplicateResult:
        """The outcome of each pair of seeds, going on from those that `saved` holds."""
        earlier = saved.load(ReplicateResult(*range(len(ReplicateResult._fields))))  # type: ignore[arg-type]
        parts = [] if earlier is None else [earlier]
        done, size = sum(len(part.ok) for part in parts), self.batch * len(self.devices)
        with progress_bar(len(seeds), "replicate", "studying") as bar:
            bar.update(done)
            try:
                for first in range(done, len(seeds), size):
                    count = min(size, len(seeds) - first)
                    chosen = padded_range(first, size, len(seeds))
                    outcome = self._batch(data_seeds[chosen], seeds[chosen])
                    parts.append(ReplicateResult(*(part[:count] for part in outcome)))
                    bar.update(count)
                    if saved.due():
                        saved.save(_joined(parts))
            finally:
                if parts:
                    saved.save(_joined(parts))
        return _joined(parts)

    def _batch(self, data_seeds: np.ndarray, seeds: np.ndarray) -> ReplicateResult:
        """Start every device on its shard, and only then wait for them."""
        shards = np.split(np.array([data_seeds, seeds], np.int32), len(self.devices), axis=1)
        running = [
            program(*jax.device_put(list(shard), device))
            for program, shard, device in zip(self._compiled, shards, self.devices, strict=True)
        ]
        return _joined(jax.device_get(running))


def _joined(parts: Sequence[ReplicateResult]) -> ReplicateResult:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
