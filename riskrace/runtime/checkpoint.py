"""Checkpoints: the state of a long computation, kept so that the same command can go on from it.

A computation that can resume asks for a `checkpoint`, tries `load`, and calls `save` whenever it is `due`,
when it is interrupted, and when it ends. Outside `checkpointing` all three do nothing.

A run's folder is named by its data and the user's settings, so a file needs only the name of its step and a
count of that step's turns. Nothing in the code's own names or layout enters either.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from riskrace.context import setting
from riskrace.notices import notify
from riskrace.runtime.archive import ArchiveError, read_archive, write_archive
from riskrace.runtime.fingerprint import fingerprint

FORMAT_VERSION = 1
_DOCUMENT = "checkpoint.json"
#: Saving takes at most one part in this many of the running time.
_PATIENCE = 20


#: The first release named a file by a digest of the code that wrote it. Those are told apart by their
#: contents.
_DIGEST_NAMES = "[0-9a-f]" * 20 + ".zip"


class _Store(NamedTuple):
    folder: Path
    seconds: float
    turns: Counter[str]
    unclaimed: list[Path]
    scope: str = ""


_store: ContextVar[_Store | None] = ContextVar("checkpoints", default=None)


def checkpointing(folder: Path | None, seconds: float = 10.0) -> AbstractContextManager[None]:
    """Keep a block's checkpoints in `folder`, at most `seconds` apart. None turns them off."""
    if folder is None:
        return setting(_store, None)
    released = sorted(folder.glob(_DIGEST_NAMES), key=lambda file: file.stat().st_mtime_ns)
    return setting(_store, _Store(folder, seconds, Counter(), released))


@contextmanager
def checkpoint_scope(*data: Any) -> Iterator[None]:
    """Set apart the checkpoints of one fit by a digest of its `data`."""
    store = _store.get()
    with setting(_store, store and store._replace(scope=f"{fingerprint(store.scope, *data)}-")):
        yield
    if store:
        store.unclaimed.clear()


def checkpoint(name: str, released: str | None = None) -> "Checkpoint":
    """The checkpoint of the next step called `name`. `released` is its digest in the first release.

    Beside a finished step of that kind, the release's other files could belong to any fit, so none is used.
    """
    store = _store.get()
    if store is None:
        return Checkpoint(None, name, 0.0)
    stem = store.scope + name.replace(" ", "-")
    store.turns[stem] += 1
    path = store.folder / f"{stem}-{store.turns[stem]}.zip"
    if released is None:
        return Checkpoint(path, name, store.seconds, store.unclaimed)
    if any(_name_in(file) == name for file in store.unclaimed):
        store.unclaimed.clear()
    found = store.folder / f"{released}.zip"
    return Checkpoint(found if found.is_file() else path, name, store.seconds)


def _name_in(file: Path) -> str | None:
    with suppress(ArchiveError, KeyError, TypeError):
        return read_archive(file, _DOCUMENT)[0]["name"]
    return None


class Checkpoint:
    """One file that holds a pytree of numeric arrays and numbers."""

    def __init__(
        self, path: Path | None, name: str, seconds: float, unclaimed: list[Path] | None = None
    ) -> None:
        self.path, self.name, self.seconds, self._unclaimed = path, name, seconds, unclaimed or []
        self._next = time.monotonic() + seconds

    def load(self, like: PyTree, order: Callable[[PyTree], Any] = lambda tree: 0) -> PyTree | None:
        """The saved tree as NumPy arrays, or None. Where `like` has an array, it has the same shape.

        `order` sorts the states of a step's turns as they came about. Ties go by the files' times.
        """
        if self.path is None:
            return None
        if not self.path.is_file():
            found = {}
            for file in self._unclaimed:
                with suppress(ArchiveError):
                    found[file] = order(self._read(file, like))
            if not found:
                return None
            self._unclaimed.remove(first := min(found, key=found.__getitem__))
            first.replace(self.path)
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
            write_archive(self.path, _DOCUMENT, self._document(len(arrays)), arrays)
        except OSError as error:
            notify("checkpoint_failed", f"A checkpoint could not be written: {error.strerror}.")
        self._next = time.monotonic() + max(self.seconds, _PATIENCE * (time.monotonic() - started))

    def _read(self, file: Path, like: PyTree) -> PyTree:
        (leaves, structure), (document, arrays) = jax.tree.flatten(like), read_archive(file, _DOCUMENT)
        names = [str(number) for number in range(len(leaves))]
        if (document, set(arrays)) != (self._document(len(leaves)), set(names)) or any(
            np.shape(leaf) not in ((), arrays[name].shape) for name, leaf in zip(names, leaves, strict=True)
        ):
            raise ArchiveError("it has another layout")
        return jax.tree.unflatten(structure, [arrays[name] for name in names])

    def _document(self, leaves: int) -> dict[str, Any]:
        return {"format": FORMAT_VERSION, "name": self.name, "leaves": leaves}
