"""Reading a file, or a folder of files, a chunk at a time. The cells mean what they do in `read_table`."""

import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from riskrace.data import limits
from riskrace.data.cells import as_text, fold, holds_numbers
from riskrace.data.columns import find_column, tidy_names
from riskrace.data.files.compression import is_gzip
from riskrace.data.files.delimited import parse_chunks
from riskrace.data.files.dialect import Dialect, sniff
from riskrace.data.files.folders import partition_of, tables_in
from riskrace.data.files.reading import (
    existing,
    kind_of,
    read_table,
    reading,
    text_frame,
    tidy_cells,
    with_partition,
)
from riskrace.errors import InputError
from riskrace.notices import collect_notices

#: The size of a chunk, unless its rows are given.
CHUNK_CELLS = 1 << 21


@dataclass(frozen=True)
class Piece:
    """What can be read without the rest: a file, or some row `groups` of one from `first_row` on.

    `source` is the file's name in messages, and `partition` holds the ``column=value`` of its folders.
    """

    path: Path
    source: str
    kind: str
    encoding: str | None
    size: float
    partition: tuple[tuple[str, str], ...] = ()
    groups: tuple[int, ...] | None = None
    first_row: int = 0

    def chunks(
        self, rows: int | None, columns: Collection[str] | None = None, subject: str | None = None
    ) -> Iterator[pd.DataFrame]:
        """Frames of about `rows` rows, with those of `columns` that the file has, or with all.

        Rows that follow each other and agree in the column `subject` stay together. ``attrs["first_row"]``
        says where in the file a frame starts.
        """
        first_row = self.first_row
        wanted = None if columns is None else set(map(fold, columns))
        for frame in _whole_subjects(self._frames(rows, wanted), subject):
            frame.attrs = {"source": self.source, "first_row": first_row}
            first_row += len(frame)
            yield frame

    def has_integers(self, column: str) -> bool:
        """Whether the file's own types promise that a column holds whole numbers in every chunk."""
        fields = pyarrow.parquet.read_schema(self.path) if self.kind == "Parquet" else []
        return any(fold(one.name) == fold(column) and pa.types.is_integer(one.type) for one in fields)

    @cached_property
    def _dialect(self) -> Dialect:
        return sniff(self.path, self.encoding)

    def _frames(self, rows: int | None, wanted: set[str] | None) -> Iterator[pd.DataFrame]:
        read = self._text if self.kind == "text" else self._parquet if self.kind == "Parquet" else self._whole
        with reading(self.path, self.kind):
            for frame in read(rows, wanted):
                frame.attrs = {"source": self.source}
                if len(frame):
                    yield with_partition(tidy_names(frame), self.partition)

    def _text(self, rows: int | None, wanted: set[str] | None) -> Iterator[pd.DataFrame]:
        dialect = self._dialect
        names = list(dialect.names)
        if wanted is not None:  # as they were called among all the columns
            names = [name or f"Unnamed: {index}" for index, name in enumerate(names)]
        kept = _positions(names, wanted)
        for columns in parse_chunks(self.path, dialect, rows or rows_for(len(names))):
            yield text_frame([names[i] for i in kept], [columns[i] for i in kept], dialect.decimal)

    def _parquet(self, rows: int | None, wanted: set[str] | None) -> Iterator[pd.DataFrame]:
        with pyarrow.parquet.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False) as file:
            names = file.schema_arrow.names
            kept = [names[index] for index in _positions(names, wanted)]
            for batch in file.iter_batches(
                rows or rows_for(len(names)), self.groups, kept, use_threads=False
            ):
                yield tidy_cells(batch.to_pandas(ignore_metadata=True))

    def _whole(self, rows: int | None, wanted: set[str] | None) -> Iterator[pd.DataFrame]:
        frame = read_table(self.path, self.encoding)
        step = rows or rows_for(frame.shape[1])
        for start in range(0, len(frame), step):
            yield frame.iloc[start : start + step].reset_index(drop=True)


def rows_for(columns: int) -> int:
    """The rows of a chunk that has this many columns."""
    return max(CHUNK_CELLS // max(columns, 8), 64)


def find_pieces(
    path: str | os.PathLike[str], encoding: str | None = None, *, split: bool = True
) -> list[Piece]:
    """The pieces of a file or of a folder's tables, in order. Without `split`, a piece is a whole file."""
    root, pieces = existing(path, encoding), []
    for file in tables_in(root) if root.is_dir() else [root]:
        inside = file.relative_to(root if root.is_dir() else root.parent)
        partition = partition_of(inside)
        kind = kind_of(file)
        kind = "gzipped Parquet" if kind == "Parquet" and is_gzip(file) else kind
        whole = file, inside.as_posix(), kind, encoding
        if kind != "Parquet" or not split:
            pieces.append(Piece(*whole, file.stat().st_size, partition))
            continue
        with reading(file, kind):
            metadata = pyarrow.parquet.read_metadata(file)
        limits.COLUMNS.check(metadata.num_columns, file.name)
        starts = np.cumsum([0, *(metadata.row_group(n).num_rows for n in range(metadata.num_row_groups))])
        # Row groups that are small go together.
        stretch = starts[:-1] // max(min(rows_for(metadata.num_columns), metadata.num_rows // 64), 1)
        for number in np.unique(stretch):
            groups = np.flatnonzero(stretch == number).tolist()
            first, stop = int(starts[groups[0]]), int(starts[groups[-1] + 1])
            size = file.stat().st_size * (stop - first) / max(metadata.num_rows, 1)
            pieces.append(Piece(*whole, size, partition, tuple(groups), first))
    return pieces


def first_chunk(path: str | os.PathLike[str], encoding: str | None = None) -> pd.DataFrame:
    """The first rows of a file or folder, read without notices. Refuses one that has none."""
    with collect_notices():
        for piece in find_pieces(path, encoding):
            for chunk in piece.chunks(None):
                return chunk
    raise InputError(f"{Path(path).name} has column names but no rows. Export it again with its rows.")


def subject_starts(ids: pd.Series) -> np.ndarray:
    """Which rows have another id than the row before."""
    if holds_numbers(ids):
        values = ids.to_numpy(na_value=np.nan) if ids.hasnans else ids.to_numpy()
        return np.r_[True, values[1:] != values[:-1]]
    text = as_text(ids)
    return np.r_[True, np.asarray(pc.not_equal(text[1:], text[:-1]).fill_null(True), bool)]


def _whole_subjects(frames: Iterable[pd.DataFrame], subject: str | None) -> Iterator[pd.DataFrame]:
    """Hold each frame's last subject back for the next."""
    held = None
    for frame in frames:
        if subject is None or (name := find_column(frame, subject)) is None:
            yield frame
            continue
        frame = frame if held is None else pd.concat([held, frame], ignore_index=True)
        last = np.flatnonzero(subject_starts(frame[name]))[-1]
        limits.TABLE_CELLS.check(frame.size, "One subject")
        held = frame.iloc[last:].reset_index(drop=True)
        if last:
            yield frame.iloc[:last]
    if held is not None:
        yield held


def _positions(names: list[str], wanted: set[str] | None) -> list[int]:
    """Where the wanted names are. With none of them, the first column still tells how many rows there are."""
    return [index for index, name in enumerate(names) if wanted is None or fold(name) in wanted] or [0]
