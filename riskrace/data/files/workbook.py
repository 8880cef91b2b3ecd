"""Reading the table in an Excel workbook."""

import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from riskrace.data import limits
from riskrace.data.cells import clean_text, matches
from riskrace.data.columns import listing, quote
from riskrace.data.files.compression import BLOCK_BYTES
from riskrace.data.files.footer import TAIL_ROWS, footer_size
from riskrace.data.files.header import SAMPLE_ROWS, find_header, is_number
from riskrace.data.numerals import decimal_mark, read_numbers, refuse_thousands
from riskrace.errors import InputError
from riskrace.notices import notify

_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')


def read_workbook(file: IO[bytes], source: str) -> tuple[list[str], list[Any]]:
    """The names and Arrow columns of the first visible sheet that holds a table."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(file) as archive, warnings.catch_warnings():
        if not any(name.startswith("xl/workbook.xml") for name in archive.namelist()):
            raise InputError(
                f"{source} is a zip file but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
            )
        limits.WORKBOOK_BYTES.check(sum(member.file_size for member in archive.infolist()), source)
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things not read here
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        heads = {
            sheet: [_texts(row) for row in islice(_rows(sheet, source), SAMPLE_ROWS)] for sheet in sheets
        }
        filled = [sheet for sheet in sheets if heads[sheet]] or sheets
        sheet = next((sheet for sheet in filled if _is_table(heads[sheet])), filled[0])
        if others := [other.title for other in filled if other is not sheet]:
            notify("sheet_chosen", f"{source}: read the sheet {quote(sheet.title)}, not {listing(others)}.")
        with sheet._get_source() as markup:  # noqa: SLF001
            merged = _check_markup(markup, source)
        header = find_header(heads[sheet], source)
        rows = list(islice(_rows(sheet, source, merged), header, None))
    width = max(map(len, rows))
    limits.WORKBOOK_CELLS.check(width * len(rows), source)
    names = _texts(rows[0]) + [""] * (width - len(rows[0]))
    cells = [[row[index] if index < len(row) else None for row in rows[1:]] for index in range(width)]
    tail = [pa.array(_texts(tuple(column[-TAIL_ROWS:])), pa.string()) for column in cells]
    if footer := footer_size(tail, source):
        cells = [column[:-footer] for column in cells]
    typed = [
        clean_text(pa.array([c if isinstance(c, str) else None for c in column], pa.string()))
        for column in cells
    ]
    decimal = decimal_mark(typed)
    return names, [_column(*column, decimal) for column in zip(names, cells, typed, strict=True)]


def _rows(sheet: Any, source: str, merged: Iterable[tuple[int, int, int]] = ()) -> Iterator[tuple[Any, ...]]:
    """The rows that are not blank. A cell `merged` in some column, from a top row to a bottom, fills them."""
    sheet.reset_dimensions()  # the stated ones are often wrong
    cells, tops = 0, defaultdict(list)
    held: dict[Any, Any] = {}
    for column, top, bottom in merged:
        tops[top].append((column, bottom))
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row) or 1
        limits.WORKBOOK_CELLS.check(cells, source)
        if any(cell is not None and str(cell).strip() for cell in row):
            held |= {column: (row[column], end) for column, end in tops.get(number, ()) if column < len(row)}
            if above := {column: cell for column, (cell, end) in held.items() if number <= end}:
                padded = (*row, *[None] * (max(above) + 1 - len(row)))
                row = tuple(above.get(column, cell) for column, cell in enumerate(padded))
            yield row


def _texts(row: tuple[Any, ...]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def _is_table(rows: list[list[str]]) -> bool:
    """Whether a sheet is more than notes: two rows or more have two numbers or more, or it has many rows."""
    numbers = [sum(map(is_number, row)) for row in rows]
    return sum(count > 1 for count in numbers) > 1 or sum(map(bool, numbers)) > 20


def _check_markup(markup: IO[bytes], source: str) -> set[tuple[int, int, int]]:
    """Look for what openpyxl would report as empty cells. Returns those that are merged across rows."""
    from openpyxl.utils import column_index_from_string

    tail, merged = b"", set()
    while block := markup.read(BLOCK_BYTES):
        block, tail = tail + block, block[-4096:]
        if b"<f" in block and (formula := _UNCALCULATED.search(block)):
            raise InputError(
                f"{source}: the formula in cell {formula[1].decode()} has no stored result. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        for letters, top, bottom in _MERGED.findall(block):
            if top != bottom:
                merged.add((column_index_from_string(letters.decode()) - 1, int(top), int(bottom)))
    if merged:
        notify("merged_cells", f"{source} has cells merged across rows. Each of those rows gets the value.")
    return merged


def _column(name: str, cells: list[Any], typed: Any, decimal: str | None) -> Any:
    """Join the cells typed as text, whose decimal mark may be in doubt, with the others."""
    if {type(cell) for cell in cells} - {type(None)} == {timedelta}:
        return pa.array(cells)
    stored = pa.array(
        [None if cell is None or isinstance(cell, str) else str(cell) for cell in cells], pa.string()
    )
    doubtful = matches(typed, r"^[1-9][0-9]{0,2}[.,][0-9]{3}$")
    numbers = [cell for cell in cells if isinstance(cell, int | float)]
    if doubtful.any() and numbers and not any(cell % 1 for cell in numbers):
        example = typed[int(doubtful.argmax())].as_py()
        if (decimal or ".") in example:
            refuse_thousands(name, example)
    joined = pc.coalesce(read_numbers(typed, name, decimal).cast(pa.string()), stored)
    return read_numbers(joined, name, None if matches(joined, ",").any() else ".")
