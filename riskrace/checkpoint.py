"""Checkpoints: the state of a long computation, kept so that the same command can go on from it.

A computation that can resume asks for a `checkpoint`, tries `load`, and calls `save` whenever it is `due`,
when it is interrupted, and when it ends. Outside `checkpointing` all three do nothing.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from riskrace.archive import ArchiveError, read_archive, write_archive
from riskrace.fingerprint import fingerprint
from riskrace.notices import notify

FORMAT_VERSION = 1
_DOCUMENT = "checkpoint.json"
#: Saving takes at most one part in this many of the running time.
_PATIENCE = 20

_store: ContextVar[tuple[Path, float] | None] = ContextVar("checkpoints", default=None)


@contextmanager
def checkpointing(folder: Path | None, seconds: float = 10.0) -> Iterator[None]:
    """Keep a block's checkpoints in `folder`, at most `seconds` apart. None turns them off."""
    token = _store.set(None if folder is None else (folder, seconds))
    try:
        yield
    finally:
        _store.reset(token)


def checkpoint(name: str, *identity: Any) -> "Checkpoint":
    """The checkpoint of one computation. `identity` holds all that its result depends on."""
    store = _store.get()
    if store is None:
        return Checkpoint(None, name, 0.0)
    return Checkpoint(store[0] / f"{fingerprint(name, *identity)}.zip", name, store[1])


class Checkpoint:
    """One file that holds a pytree of numeric arrays and numbers."""

    def __init__(self, path: Path | None, name: str, seconds: float) -> None:
        self.path, self.name, self.seconds = path, name, seconds
        self._next = time.monotonic() + seconds

    def load(self, like: PyTree) -> PyTree | None:
        """The saved tree as NumPy arrays, in the structure of `like`, or None. Shapes may differ."""
        if self.path is None or not self.path.is_file():
            return None
        leaves, structure = jax.tree.flatten(like)
        try:
            document, arrays = read_archive(self.path, _DOCUMENT)
            if document != self._document(len(leaves)) or len(arrays) != len(leaves):
                raise ArchiveError("it has another layout")
            tree = jax.tree.unflatten(structure, [arrays[str(number)] for number in range(len(leaves))])
        except (ArchiveError, KeyError) as error:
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
            write_archive(self.path, _DOCUMENT, self._document(len(arrays)), arrays)
        except OSError as error:
            notify("checkpoint_failed", f"A checkpoint could not be written: {error.strerror}.")
        self._next = time.monotonic() + max(self.seconds, _PATIENCE * (time.monotonic() - started))

    def _document(self, leaves: int) -> dict[str, Any]:
        return {"format": FORMAT_VERSION, "name": self.name, "leaves": leaves}
