"""Parsing a delimited text file whose dialect is known."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from riskrace.data.columns import counted, quote
from riskrace.data.dialect import Dialect
from riskrace.data.streams import BLOCK_BYTES, open_bytes
from riskrace.errors import InputError
from riskrace.notices import notify

_BLANK = "\0 \t\r\n\x1a\u00a0"


def parse(path: Path, dialect: Dialect) -> list[Any]:
    """The cells below the header, as an Arrow array of strings for each name."""
    if not dialect.padded:
        try:
            columns = _parse_regular(path, dialect)
        except pa.ArrowInvalid:
            pass
        else:  # a line break in a cell may come from a quote left open, which only the slow parser sees
            if not any(map(_has_line_break, columns)):
                return _without_blank_rows(columns, path.name)
    return _parse_irregular(path, dialect)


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


def _parse_regular(path: Path, dialect: Dialect) -> list[Any]:
    """Arrow's parser, for a file whose rows are all as wide as its header."""
    keys = [str(index) for index in range(len(dialect.names))]
    with open_bytes(path) as file:
        file.seek(dialect.offset)
        table = pyarrow.csv.read_csv(
            file,
            pyarrow.csv.ReadOptions(
                column_names=keys, encoding=dialect.encoding, block_size=BLOCK_BYTES, use_threads=False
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
    return [column.combine_chunks() for column in table.columns]


def _parse_irregular(path: Path, dialect: Dialect) -> list[Any]:
    """Row by row: pass over comments and spare separators, and name the line of any other fault."""
    width, rows, notes, blank, line = len(dialect.names), [], 0, 0, dialect.header_lines + 1
    least = max((index + 1 for index, name in enumerate(dialect.names) if name), default=width)
    with open_bytes(path) as file:
        file.seek(dialect.offset)
        text = io.TextIOWrapper(file, dialect.encoding, newline="")
        reader = csv.reader(
            text, delimiter=dialect.separator, skipinitialspace=True, strict=not dialect.padded
        )
        try:
            for row in reader:
                if row and row[0].startswith(("#", "```")) and len(row) != width:
                    notes += 1
                elif any(cell.strip(_BLANK) for cell in row):
                    if len(row) < least or any(cell.strip(_BLANK) for cell in row[width:]):
                        raise InputError(
                            f"{path.name}: line {line:,} has {counted(len(row), 'cell')} where the header "
                            f"has {width}: {quote(dialect.separator.join(row))}. Give every row a cell "
                            f"for each column, put quotes around cells that hold {dialect.separator!r}, "
                            "and remove notes."
                        )
                    rows.append(row[:width] + [""] * (width - len(row)))
                else:
                    blank += len(row) > 1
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
    return [pa.array([row[index] for row in rows], pa.large_string()) for index in range(width)]
