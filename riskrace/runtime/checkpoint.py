"""Checkpoints: the state of a long computation, kept so that the same command can go on from it.

A computation that can resume is given `Checkpoints`, takes the `next`, tries `load`, and calls `save`
whenever it is `due`, when it is interrupted, and when it ends. Without a folder all three do nothing.

A run's folder is named by its config, its data and the code, so a file needs only the name of its step and
a count of that step's turns.
"""

import time
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from riskrace.notices import notify
from riskrace.runtime.archive import ArchiveError, read_archive, write_archive
from riskrace.runtime.fingerprint import fingerprint

FORMAT_VERSION = 2
_DOCUMENT = "checkpoint.json"
#: Saving takes at most one part in this many of the running time.
_PATIENCE = 20


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints of a computation: in `folder`, at most `seconds` apart."""

    folder: Path | None = None
    seconds: float = 10.0
    prefix: str = ""
    turns: Counter[str] = field(default_factory=Counter)

    def within(self, *data: Any) -> "Checkpoints":
        """Those of one part of it, set apart by a digest of its `data`."""
        return replace(self, prefix=f"{fingerprint(self.prefix, *data)}-") if self.folder else self

    def next(self, name: str) -> "Checkpoint":
        """The checkpoint of the next step called `name`."""
        if self.folder is None:
            return Checkpoint(None, name, 0.0)
        stem = self.prefix + name.replace(" ", "-")
        self.turns[stem] += 1
        return Checkpoint(self.folder / f"{stem}-{self.turns[stem]}.zip", name, self.seconds)


NO_CHECKPOINTS = Checkpoints()


class Checkpoint:
    """One file that holds a pytree of numeric arrays and numbers."""

    def __init__(self, path: Path | None, name: str, seconds: float) -> None:
        self.path, self.name, self.seconds = path, name, seconds
        self._next = time.monotonic() + seconds

    def load(self, like: PyTree) -> PyTree | None:
        """The saved tree as NumPy arrays, or None. Where `like` has an array, it has the same shape."""
        if self.path is None or not self.path.is_file():
            return None
        try:
            tree = self._read(self.path, like)
        except ArchiveError as error:
            notify("checkpoint_unusable", f"The checkpoint of {self.name} was not used: {error}.")
            return None
        notify("resumed", "This run went on from the checkpoint of an interrupted one.")
        return tree

    def due(self) -> bool:
        """Whether it is time to save."""
        return self.path is not None and time.monotonic() >= self._next

    def save(self, tree: PyTree) -> None:
        """Replace the file atomically. A failure to write costs the checkpoint, not the computation."""
        if self.path is None:
            return
        started = time.monotonic()
        arrays = {str(number): np.asarray(leaf) for number, leaf in enumerate(jax.tree.leaves(tree))}
        try:
            write_archive(self.path, _DOCUMENT, self._document(tree), arrays)
        except OSError as error:
            notify("checkpoint_failed", f"A checkpoint could not be written: {error}.")
        self._next = time.monotonic() + max(self.seconds, _PATIENCE * (time.monotonic() - started))

    def _read(self, file: Path, like: PyTree) -> PyTree:
        (leaves, structure), (document, arrays) = jax.tree.flatten(like), read_archive(file, _DOCUMENT)
        names = [str(number) for number in range(len(leaves))]
        if (document, set(arrays)) != (self._document(like), set(names)) or any(
            np.shape(leaf) not in ((), arrays[name].shape) for name, leaf in zip(names, leaves, strict=True)
        ):
            raise ArchiveError("it has another layout")
        return jax.tree.unflatten(structure, [arrays[name] for name in names])

    def _document(self, tree: PyTree) -> dict[str, Any]:
        leaves = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
        return {"format": FORMAT_VERSION, "name": self.name, "leaves": leaves}
