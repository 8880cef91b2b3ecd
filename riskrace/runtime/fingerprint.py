"""Digests that tell whether two computations have the same inputs, in any process."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

#: A larger file is known by its size, its time of change and this many bytes, so that a run starts at once.
_HASHED_BYTES = 1 << 28


def fingerprint(*values: Any) -> str:
    """A digest of NumPy arrays, plain values, classes (by name), and containers of them."""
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
    if isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype}{value.shape}".encode()
        yield repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
    elif isinstance(value, Mapping | list | tuple):
        parts = sorted(value.items(), key=lambda item: repr(item[0])) if isinstance(value, Mapping) else value
        yield f"{type(value).__name__}[{len(parts)}]".encode()
        for part in parts:
            yield from _pieces(part)
    else:
        yield (value.__qualname__ if isinstance(value, type) else repr(value)).encode()
