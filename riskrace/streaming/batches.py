"""Rows dealt into batches, kept in memory or in a scratch file, and served to every device.

The rows, in their own order, are cut into as many equal runs as a batch has places. Each run gives one row to
every batch, starting at a random one. So a batch spans the whole table however that is sorted, the places of
a device hold one stretch of the table, and the batches do not depend on the number of devices or hosts.
"""

import io
import math
import tempfile
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import IO, Any, Protocol, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from riskrace.cohort import bucket
from riskrace.streaming import hosts

SAMPLE_ROWS = 50_000
_TILE_BYTES = 1 << 25
_BLOCK_BYTES = 1 << 24
#: So many blocks stay on a CPU. On accelerators, as many as fill half their memory.
_KEPT_BLOCKS = 16
#: Small tables share a shape of block, and so a compilation.
_LEAST_HEIGHT = 128

Block = Float[Array, "batches width places"]
#: The places of a block are divided among the devices.
LAYOUT = PartitionSpec(None, None, hosts.AXIS)


@dataclass(frozen=True)
class Packing:
    """How a pytree of arrays, each with the rows first, lies in one matrix whose last column is a weight.

    Whole numbers become floats on the way, so they must be small.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, rows: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(rows)
        kinds = [(leaf.shape[1:], np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype))) for leaf in leaves]
        return cls(structure, tuple(kinds))

    def pack(self, rows: PyTree) -> np.ndarray:
        """The matrix of some rows, with weight 1."""
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(rows)]
        columns = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves]
        dtype = jax.dtypes.canonicalize_dtype(float)
        return np.concatenate([*columns, np.ones((len(leaves[0]), 1))], axis=1, dtype=dtype)

    def unpack(self, batch: Any) -> tuple[PyTree, Any]:
        """The rows of a transposed matrix, and their weights. A step reads adjacent values faster."""
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            stop = start + math.prod(shape)
            leaves.append(batch[start:stop].T.reshape(batch.shape[1], *shape).astype(dtype))
            start = stop
        return self.structure.unflatten(leaves), batch[-1]


def sample_of(rows: PyTree) -> PyTree:
    """At most `SAMPLE_ROWS` of the rows, always the same ones."""
    n_rows = len(jax.tree.leaves(rows)[0])
    chosen = np.sort(np.random.default_rng(0).choice(n_rows, min(n_rows, SAMPLE_ROWS), replace=False))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], rows)


class Optimised(Protocol):
    """An estimator that learns from batches."""

    device: str

    @property
    def seed(self) -> int: ...

    def batch_rows(self, n_rows: int, sample: PyTree) -> int:
        """The size of a batch, for a table of `n_rows` rows like those of `sample`."""


class Batches:
    """`count` batches of a table of `n_rows` rows. Use it as a context manager, and `fill` it first.

    Parameters
    ----------
    sample
        Some rows, the same in every process. The first fills spare places, with weight 0.
    batch_size
        The most rows in a batch, over all devices.
    on_disk
        Keep this process's share in a nameless file in the temporary folder, not in memory.

    Attributes
    ----------
    share : range
        The rows that this process holds.
    height : int
        The batches in a block, which is what is read and sent to the devices at a time.
    weights : ndarray
        The number of rows of data in each batch.
    """

    def __init__(
        self, sample: PyTree, n_rows: int, batch_size: int, mesh: Mesh, seed: int, *, on_disk: bool = False
    ) -> None:
        self.sample, self.n_rows, self.mesh = sample, n_rows, mesh
        self._filler = self.packing.pack(jax.tree.map(lambda leaf: np.asarray(leaf)[:1], sample))[0]
        self._filler[-1] = 0
        self.count = -(-n_rows // batch_size)
        runs = -(-n_rows // self.count)
        each = -(-(batch_size if self.count > 1 else min(bucket(runs), batch_size)) // mesh.size)
        self.places = each * mesh.size
        own = np.flatnonzero([device in mesh.local_devices for device in mesh.devices])
        self._runs = range(each * int(own[0]), each * (int(own[-1]) + 1))
        self.share = range(*(min(run * self.count, n_rows) for run in (self._runs.start, self._runs.stop)))
        self._starts = np.resize(np.random.default_rng(seed).integers(self.count, size=runs), self.places)
        fitting = max(_BLOCK_BYTES // (len(self._runs) * self._filler.nbytes), 1)
        self.height = min(min(hosts.gather(fitting)), max(1 << (self.count - 1).bit_length(), _LEAST_HEIGHT))
        self._tile_runs = max(_TILE_BYTES // (self.count * self._filler.nbytes), 1)
        self._file: IO[bytes] = tempfile.TemporaryFile() if on_disk else io.BytesIO()  # noqa: SIM115
        self._reader = ThreadPoolExecutor(1)
        self._coming: dict[int, Future[np.ndarray]] = {}
        self._kept: OrderedDict[int, Block] = OrderedDict()
        memory = (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit", 0) * len(mesh.local_devices)
        self._room = max(_KEPT_BLOCKS, memory // 2 // _BLOCK_BYTES)
        self.weights = np.zeros(self.count)

    @classmethod
    def of(cls, rows: PyTree, batch_size: int, mesh: Mesh, seed: int) -> "Batches":
        """The batches of rows that every process has in memory."""
        rows = jax.tree.map(np.asarray, rows)
        batches = cls(sample_of(rows), len(jax.tree.leaves(rows)[0]), batch_size, mesh, seed)
        share = batches.share
        batches.fill([(jax.tree.map(lambda leaf: leaf[share.start : share.stop], rows), 0, len(share))])
        return batches

    @property
    def packing(self) -> Packing:
        """The layout of a batch. The static fields of its rows are those of `sample`."""
        return Packing.of(self.sample)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.shutdown()
        self._file.close()
        self._kept.clear()

    def fill(self, parts: Iterable[tuple[PyTree, int, int]]) -> None:
        """Take this process's `share`, in order, as parts ``(rows, start, stop)``.

        A part gives its rows from `start` to `stop`. Those that it lacks, or all if it is None, count as
        rows of weight 0.
        """
        self.weights = np.sum(hosts.each(lambda: self._write(parts)), axis=0)

    def block(self, number: int) -> Block:
        """The batches from ``number * height`` on, divided among the devices. The next is read meanwhile."""
        following = (number + 1) % -(-self.count // self.height)
        if number not in self._kept:
            local = (self._coming.pop(number, None) or self._reader.submit(self._read, number)).result()
            sharding = NamedSharding(self.mesh, LAYOUT)
            shape = (self.height, len(self._filler), self.places)
            self._kept[number] = jax.make_array_from_process_local_data(sharding, local, shape)
            if following not in self._kept and following not in self._coming:
                recent = dict(list(self._coming.items())[-1:])
                self._coming = {**recent, following: self._reader.submit(self._read, following)}
        self._kept.move_to_end(number)
        if len(self._kept) > self._room:
            self._kept.popitem(last=False)
        return self._kept[number]

    def blocks(self, batches: range) -> Iterator[tuple[Block, int, int]]:
        """The blocks that hold some batches, each with the start and stop of those within it."""
        for number in range(batches.start // self.height, -(-batches.stop // self.height)):
            first = number * self.height
            yield self.block(number), max(batches.start - first, 0), min(batches.stop - first, self.height)

    def _tiles(self) -> Iterator[range]:
        """The runs that are stored together, batch after batch."""
        for start in range(0, len(self._runs), self._tile_runs):
            yield self._runs[start : start + self._tile_runs]

    def _write(self, parts: Iterable[tuple[PyTree, int, int]]) -> np.ndarray:
        matrices = (self._matrix(*part) for part in parts)
        weights, waiting = np.zeros(self.count), self._filler[None][:0]
        for runs in self._tiles():
            tile, filled = np.empty((len(runs) * self.count, len(self._filler)), self._filler.dtype), 0
            while filled < len(tile):
                if not len(waiting):
                    waiting = next(matrices, np.broadcast_to(self._filler, tile.shape))
                taken, waiting = waiting[: len(tile) - filled], waiting[len(tile) - filled :]
                tile[filled : filled + len(taken)] = taken
                filled += len(taken)
            within = (np.arange(self.count)[:, None] + self._starts[runs.start : runs.stop]) % self.count
            tile = tile.take(within + self.count * np.arange(len(runs)), axis=0)
            weights += tile[..., -1].sum(axis=1, dtype=np.float64)
            try:
                self._file.write(tile.data)
            except OSError as error:
                where = f"The encoded rows could not be written to {tempfile.gettempdir()}"
                raise OSError(f"{where}: {error.strerror}. Set TMPDIR to a folder with room.") from error
        for _ in matrices:  # lets the source finish
            pass
        return weights

    def _matrix(self, rows: PyTree, start: int, stop: int) -> np.ndarray:
        matrix = self._filler[None][:0] if rows is None else self.packing.pack(rows)[start:stop]
        spare = stop - start - len(matrix)
        return np.concatenate([matrix, np.tile(self._filler, (spare, 1))]) if spare else matrix

    def _read(self, number: int) -> np.ndarray:
        first, width = number * self.height, len(self._filler)
        height = min(self.height, self.count - first)
        block = np.empty((self.height, width, len(self._runs)), self._filler.dtype)
        block[height:] = self._filler[:, None]
        for runs in self._tiles():
            left = runs.start - self._runs.start
            self._file.seek((left * self.count + first * len(runs)) * self._filler.nbytes)
            stored = np.frombuffer(self._file.read(height * len(runs) * self._filler.nbytes), block.dtype)
            block[:height, :, left : left + len(runs)] = stored.reshape(height, -1, width).swapaxes(1, 2)
        return block
