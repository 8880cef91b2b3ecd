"""Parsing a delimited text file whose dialect is known."""

import csv
import io
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from riskrace.data.columns import counted, quote
from riskrace.data.files.compression import BLOCK_BYTES, open_bytes
from riskrace.data.files.dialect import Dialect
from riskrace.data.files.footer import TAIL_ROWS, footer_size, is_note
from riskrace.errors import InputError
from riskrace.notices import notify

_BLANK = "\0 \t\r\n\x1a\u00a0"
_CELL_CHARACTERS = 8


def parse(path: Path, dialect: Dialect) -> list[Any]:
    """The cells below the header, as an Arrow array of strings for each name."""
    with open_bytes(path) as file:
        columns = _parse_regular(file, dialect, dialect.encoding, dialect.header_lines)
    if columns is None:
        columns = _columns(list(_irregular_rows(path, dialect)), len(dialect.names))
    else:
        columns = _without_blank_rows(columns, path.name)
    rows = len(columns[0]) - footer_size(columns, path.name)
    return [text[:rows] for text in columns]


def parse_chunks(path: Path, dialect: Dialect, most_rows: int) -> Iterator[list[Any]]:
    """`parse`, at most `most_rows` at a time."""
    if len(dialect.names) == 1:  # only the whole file shows which blank lines are missing cells
        yield from _slices(parse(path, dialect), most_rows)
        return
    held: deque[list[Any]] = deque()  # enough of the latest chunks to tell a footer
    for columns in _chunks(path, dialect, most_rows):
        held.append(columns)
        while sum(len(chunk[0]) for chunk in held) - len(held[0][0]) >= TAIL_ROWS:
            yield held.popleft()
    if held:
        last = [pa.concat_arrays(list(parts)) for parts in zip(*held, strict=True)]
        footer = footer_size(last, path.name)
        yield from _slices([text[: len(text) - footer] for text in last], most_rows)


def _chunks(path: Path, dialect: Dialect, most_rows: int) -> Iterator[list[Any]]:
    width, done = len(dialect.names), 0
    with _below_header(path, dialect) as text:
        while lines := text.read(_CELL_CHARACTERS * width * most_rows) + text.readline():
            if (columns := _parse_regular(pa.BufferReader(lines.encode()), dialect, "utf-8")) is None:
                break
            columns = _without_blank_rows(columns, path.name)
            yield from _slices(columns, most_rows)
            done += len(columns[0])
        else:
            return
    rest = islice(_irregular_rows(path, dialect, known=done), done, None)
    while rows := list(islice(rest, most_rows)):
        yield _columns(rows, width)


@contextmanager
def _below_header(path: Path, dialect: Dialect) -> Iterator[IO[str]]:
    with open_bytes(path) as file:
        text = io.TextIOWrapper(file, dialect.encoding, newline="")
        deque(islice(text, dialect.header_lines), 0)
        yield text


def _slices(columns: list[Any], most_rows: int) -> Iterator[list[Any]]:
    for start in range(0, len(columns[0]), most_rows):
        yield [text[start : start + most_rows] for text in columns]


def _columns(rows: list[list[str]], width: int) -> list[Any]:
    return [pa.array([row[index] for row in rows], pa.large_string()) for index in range(width)]


def _has_line_break(text: Any) -> bool:
    content = bytes(text.buffers()[2] or b"")
    return b"\n" in content or b"\r" in content


def _without_blank_rows(columns: list[Any], source: str) -> list[Any]:
    """Drop rows of bare separators. With one column, a blank line above the last cell is a missing cell."""
    blank = np.arange(len(columns[0]))
    for text in columns:
        cells = text if len(blank) == len(text) else text.take(blank)
        blank = blank[np.asarray(pc.equal(pc.utf8_trim(cells, _BLANK), ""), bool)]
        if not len(blank):
            return columns
    kept = np.delete(np.arange(len(columns[0])), blank)
    if len(columns) == 1:
        return [columns[0][: kept.max(initial=-1) + 1]]
    _notify_blank(source, len(blank))
    return [text.take(kept) for text in columns]


def _notify_blank(source: str, count: int) -> None:
    notify("blank_rows", f"{source}: {counted(count, 'row')} with every cell empty skipped.", count)


def _parse_regular(file: IO[bytes], dialect: Dialect, encoding: str, skip: int = 0) -> list[Any] | None:
    """Arrow's parser, for rows that are all as wide as the header. None if the slow parser is needed."""
    if dialect.padded:
        return None
    keys = [str(index) for index in range(len(dialect.names))]
    try:
        table = pyarrow.csv.read_csv(
            file,
            pyarrow.csv.ReadOptions(
                column_names=keys,
                skip_rows=skip,
                encoding=encoding,
                block_size=BLOCK_BYTES,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.separator,
                newlines_in_values=True,
                ignore_empty_lines=len(keys) > 1,
                invalid_row_handler=lambda row: (
                    "error" if row.text.strip(_BLANK + dialect.separator) else "skip"
                ),
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    # A line break in a cell may come from a quote left open, which only the slow parser sees.
    return None if any(map(_has_line_break, columns)) else columns


def _irregular_rows(path: Path, dialect: Dialect, known: int = 0) -> Iterator[list[str]]:
    """Row by row: pass over comments and spare separators, and name the line of any other fault.

    Blank rows among the first `known` have had their notice.
    """
    width, rows, notes, blank, line = len(dialect.names), 0, 0, 0, dialect.header_lines + 1
    fault: InputError | None = None
    least = max((index + 1 for index, name in enumerate(dialect.names) if name), default=width)
    with _below_header(path, dialect) as text:
        reader = csv.reader(
            text, delimiter=dialect.separator, skipinitialspace=True, strict=not dialect.padded
        )
        try:
            for row in reader:
                if row and row[0].startswith(("#", "```")) and len(row) != width:
                    notes += 1
                elif any(cell.strip(_BLANK) for cell in row):
                    if len(row) < least or any(cell.strip(_BLANK) for cell in row[width:]):
                        fault = fault or InputError(
                            f"{path.name}: line {line:,} has {counted(len(row), 'cell')} where the header "
                            f"has {width}: {quote(dialect.separator.join(row))}. Give every row a cell "
                            f"for each column, put quotes around cells that hold {dialect.separator!r}, "
                            "and remove notes."
                        )
                        if not (rows and is_note(row)):
                            raise fault
                        notes += 1  # a footnote, unless a row follows
                    elif fault and not is_note(row):
                        raise fault
                    elif fault:
                        notes += 1
                    else:
                        rows += 1
                        yield row[:width] + [""] * (width - len(row))
                else:
                    blank += len(row) > 1 and rows >= known
                line = dialect.header_lines + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{path.name}: the row that starts on line {line:,} has a quote that is not closed, or text "
                f"after one ({error}). Close or remove the quote."
            ) from error
    if blank:
        _notify_blank(path.name, blank)
    if notes:
        notify("comments_skipped", f"{path.name}: {counted(notes, 'comment line')} skipped.", notes)
