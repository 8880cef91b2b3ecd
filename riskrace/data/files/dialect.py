"""How a delimited text file is written. Finding out takes bounded memory, whatever the file's size."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import chardet
import pyarrow as pa

from riskrace.data import limits
from riskrace.data.cells import clean_text
from riskrace.data.files.compression import blocks, open_bytes
from riskrace.data.files.header import SAMPLE_ROWS, find_header, is_number
from riskrace.data.numerals import decimal_mark, groups_thousands
from riskrace.errors import InputError
from riskrace.notices import notify

_SEPARATORS = "\t;|,"
_SAMPLE_BYTES = 1 << 18
_RESAVE = "Save it as CSV in UTF-8."


@dataclass(frozen=True)
class Dialect:
    """All that a parser needs.

    The rows start after `header_lines` lines. `decimal` is None if nothing in the file
    shows the mark. `padded` says that spaces may stand between a separator and the cell or its quote.
    """

    encoding: str
    separator: str
    decimal: str | None
    names: tuple[str, ...]
    header_lines: int
    padded: bool


def encoding_of(content: bytes, source: str) -> str:
    """The encoding that chardet takes some bytes to have."""
    found = chardet.detect(content or b" ", max_bytes=max(len(content), 1))["encoding"]
    if found is None:
        raise InputError(f"{source} is not text, nor another kind of table that riskrace reads. {_RESAVE}")
    if not (name := codecs.lookup(found).name).startswith(("utf", "ascii")):
        notify("legacy_encoding", f"{source} was read as {name}. If letters look wrong, set data.encoding.")
    return "utf-8" if name == "ascii" else name


def sniff(path: Path, encoding: str | None = None) -> Dialect:
    """Work out the dialect from the first rows."""
    with open_bytes(path) as file:
        sample = file.read(_SAMPLE_BYTES)
        while max(sample.count(b"\n"), sample.count(b"\r")) < 8 and (more := file.read(len(sample))):
            sample += more
            limits.LINE_BYTES.check(max(map(len, sample.splitlines())), path.name)
        complete = not file.read(1)
    # The first bytes beyond ASCII may come late.
    encoding = encoding or encoding_of(next((b for b in blocks(path) if not b.isascii()), sample), path.name)
    text = codecs.getincrementaldecoder(encoding)().decode(sample).removeprefix("\ufeff")
    lines = list(io.StringIO(text, newline=""))[: None if complete else -1]
    if re.match(r'\s*(\[?\s*\{\s*"|\[\s*\[|<(\?xml|html|!doctype|table))', text, re.IGNORECASE):
        raise InputError(f"{path.name} holds JSON or markup, not a table of rows. {_RESAVE}")

    declared = re.match(r'(?i)"?sep=(.)"?\s*[\r\n]', text)
    separator = declared[1] if declared else _separator(lines)
    rows, ends = _first_rows(lines, separator, skip=bool(declared))
    header = find_header(rows, path.name)
    names, body = rows[header], rows[header + 1 :]
    limits.COLUMNS.check(len(names), path.name)
    if body and all(len(row) == len(names) + 1 for row in body):
        if not any(row[-1] for row in body):  # a separator ends each row
            names = [*names, ""]
        elif all(row[0] == str(index) for index, row in enumerate(body, 1)) or _named_rows(lines, body):
            names = ["", *names]
    columns = list(zip_longest(*(row[:200] for row in body)))
    texts = [clean_text(pa.array(cells, pa.string())) for cells in columns]
    decimal = decimal_mark(texts) or (
        "," if separator == ";" else "." if any(map(groups_thousands, texts)) else None
    )
    return Dialect(
        encoding,
        separator,
        decimal,
        tuple(names),
        ends[header],
        separator == " " or f'{separator} "' in re.sub(" +", " ", text) or text.startswith(' "'),
    )


def _named_rows(lines: list[str], body: list[list[str]]) -> bool:
    """Whether each row starts with a quoted name of its own, for which R writes no column name."""
    return lines[-1].startswith('"') and len({row[0] for row in body}) == len(body)


def _first_rows(lines: list[str], separator: str, skip: int = 0) -> tuple[list[list[str]], list[int]]:
    """The first rows that are not blank, stripped, and the number of the line on which each ends."""
    reader = csv.reader(lines[skip:], delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            if any(cells := [cell.strip().strip("\ufeff\x1a") for cell in row]):
                rows.append(cells)
                ends.append(reader.line_num + skip)
                if len(rows) == SAMPLE_ROWS:
                    break
    except csv.Error:  # the parser will name the line
        pass
    return rows, ends


def _separator(lines: list[str]) -> str:
    """The separator that gives rows of one width, a header as wide, and cells that are numbers."""

    def merit(separator: str) -> float:
        rows, _ = _first_rows(lines, separator)
        widths = Counter(len(row) for row in rows[len(rows) // 2 :])
        width = max(widths, key=lambda width: (widths[width], width), default=1)
        if width == 1:
            return 0.0
        even = [row[:100] for row in rows if len(row) == width]
        headed = any(len(row) >= max(width - 1, 2) and not any(map(is_number, row[:2])) for row in rows)
        headed = headed or (len(rows[0]) == width and not is_number(rows[0][0]))
        numbers = sum(is_number(cell) for row in even for cell in row) / sum(map(len, even))
        if separator == " " and not (headed and numbers > 0.5 * (width == 2)):  # one column: "stage 1"
            return 0.0
        if not headed and all(is_number(separator.join(row)) for row in rows[1:]):  # one column: 1,5
            return -1.0
        return len(even) / len(rows) + headed + numbers

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best] > 0:
        return best
    return " " if merit(" ") > 2 else ";" if merits[","] < 0 else ","
