"""Digests that tell whether two computations have the same inputs, in any process."""

import dataclasses
import hashlib
import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import MethodType
from typing import Any

import jax
import numpy as np

#: A larger file is known by its size, its time of change and this many bytes, so that a run starts at once.
_HASHED_BYTES = 1 << 28


def fingerprint(*values: Any) -> str:
    """A digest of arrays, keys, plain values, functions (by name), and containers and modules of them."""
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()[:20]


def file_fingerprint(path: str | os.PathLike[str]) -> str:
    """A digest of a file, or of the files under a folder. What cannot be read is left to its reader."""
    root = Path(path)
    files = sorted(file for file in root.rglob("*") if file.is_file()) if root.is_dir() else [root]
    share = _HASHED_BYTES // max(len(files), 1)
    return fingerprint([(str(file.relative_to(root)), _contents(file, share)) for file in files])


def _contents(file: Path, most: int) -> Any:
    try:
        if not file.is_file():  # reading a pipe would take its contents from the reader
            return None
        status = file.stat()
        with file.open("rb") as stream:
            head = hashlib.sha256(stream.read(most)).hexdigest()
    except OSError:
        return None
    return head if status.st_size <= most else (head, status.st_size, status.st_mtime_ns)


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        yield f"{value.dtype}{array.shape}".encode()
        yield repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return
    parts: Any
    if isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: repr(item[0]))
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, partial):
        parts = (value.func, value.args, value.keywords)
    elif isinstance(value, MethodType):
        parts = (value.__func__, value.__self__)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        yield (getattr(value, "__qualname__", None) or repr(value)).encode()
        return
    yield f"{type(value).__name__}[{len(parts)}]".encode()
    for part in parts:
        yield from _pieces(part)
