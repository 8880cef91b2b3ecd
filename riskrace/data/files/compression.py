"""The bytes of a file, unpacked if it is gzipped."""

import gzip
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from riskrace.data import limits

BLOCK_BYTES = 1 << 22


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file at the start of its content."""
    if not is_gzip(path):
        return path.open("rb")
    with path.open("rb") as file:  # the last four bytes state the size, unless the file is cut short
        file.seek(-min(4, path.stat().st_size), os.SEEK_END)
        stated = int.from_bytes(file.read(), "little")
    if stated <= 1032 * path.stat().st_size:  # deflate packs no tighter
        limits.GZIP_BYTES.check(stated, f"{path.name}, unless it is cut short,")
    return cast(IO[bytes], gzip.open(path))


def blocks(path: Path) -> Iterator[bytes]:
    """The content in blocks, refusing a gzipped file as soon as it proves too large."""
    packed, size = is_gzip(path), 0
    with open_bytes(path) as file:
        while block := file.read(BLOCK_BYTES):
            size += len(block)
            if packed:
                limits.GZIP_BYTES.check(size, path.name)
            yield block
