"""A zip file of one JSON document and named arrays. Reading one runs no code and takes bounded memory."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from riskrace.runtime.files import atomic_write, to_json

#: Members are stored uncompressed. A file that was zipped again may expand to this size, or this many times.
MOST_EXPANDED_BYTES = 1 << 26
MOST_EXPANSION = 20
#: Parsed, JSON can take thirty times its size. So the document may be this large, or this many times the
#: file, and may hold this many lists and objects: enough for the widest table that can be fitted.
_DOCUMENT_BYTES, _DOCUMENT_EXPANSION, _DOCUMENT_PARTS = 1 << 21, 4, 2_000_000

_FOLDER = "arrays/"


class ArchiveError(Exception):
    """The file is not a whole archive. The message is a clause that says why."""


def write_archive(
    path: str | os.PathLike[str], document_name: str, document: Any, arrays: Mapping[str, np.ndarray]
) -> None:
    """Write an archive atomically. Equal contents give equal bytes."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(document_name), to_json(document))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{_FOLDER}{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | os.PathLike[str], document_name: str) -> tuple[Any, dict[str, np.ndarray]]:
    """Read what `write_archive` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            expanded = sum(member.file_size for member in members)
            size = Path(path).stat().st_size
            limit = max(MOST_EXPANDED_BYTES, MOST_EXPANSION * size)
            if expanded > limit:
                raise ArchiveError(f"it would expand to {expanded:,} bytes, beyond the limit of {limit:,}")
            if any(
                member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members
            ):
                raise ArchiveError("it uses a kind of compression that riskrace does not write")
            if document_name not in archive.namelist():
                raise ArchiveError(f"it holds no {document_name}")
            return _read_document(archive, document_name, size), {
                member.filename[len(_FOLDER) : -len(".npy")]: _read_array(archive, member)
                for member in members
                if member.filename.startswith(_FOLDER) and member.filename.endswith(".npy")
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError) as error:
        raise ArchiveError(f"it is cut short, damaged or of another kind ({error})") from error


def _read_document(archive: zipfile.ZipFile, name: str, file_size: int) -> Any:
    if (size := archive.getinfo(name).file_size) <= max(_DOCUMENT_BYTES, _DOCUMENT_EXPANSION * file_size):
        with archive.open(name) as file:
            text = file.read(size)
        if text.count(b"[") + text.count(b"{") <= _DOCUMENT_PARTS:
            return json.loads(text)
    raise ArchiveError(f"its {name}, of {size:,} bytes, is more than a file of that size needs")


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Read a numeric array, once its header has been seen to promise no more than the member holds."""
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            raise ArchiveError(f"{member.filename} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ArchiveError(f"{member.filename} is not a whole array of numbers")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
