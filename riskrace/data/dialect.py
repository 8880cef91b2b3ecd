"""How a delimited text file is written. Finding out takes bounded memory, whatever the file's size."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import pyarrow as pa

from riskrace.data import limits
from riskrace.data.cells import clean_text
from riskrace.data.compression import blocks, open_bytes
from riskrace.data.header import SAMPLE_ROWS, find_header, is_number
from riskrace.data.numerals import decimal_mark, groups_thousands
from riskrace.errors import InputError
from riskrace.notices import notify

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROL = re.compile("[\x01-\x08]|\0{4096}")
_SEPARATORS = "\t;|,"
_SAMPLE_BYTES = 1 << 18
_RESAVE = "Save it as CSV in UTF-8."


@dataclass(frozen=True)
class Dialect:
    """All that a parser needs.

    The rows start at byte `offset`, after `header_lines` lines. `decimal` is None if nothing in the file
    shows the mark. `padded` says that spaces may stand between a separator and the cell or its quote.
    """

    encoding: str
    separator: str
    decimal: str | None
    names: tuple[str, ...]
    offset: int
    header_lines: int
    padded: bool


def sniff(path: Path) -> Dialect:
    """Work out the dialect from the first rows, and the encoding from one pass over the bytes."""
    with open_bytes(path) as file:
        sample = file.read(_SAMPLE_BYTES)
        while max(sample.count(b"\n"), sample.count(b"\r")) < 8 and (more := file.read(len(sample))):
            sample += more
            limits.LINE_BYTES.check(max(map(len, sample.splitlines())), path.name)
        complete = not file.read(1)
    mark = next((mark for mark in _MARKS if sample.startswith(mark)), b"")
    encoding = _encoding(path, sample, _MARKS.get(mark))
    text = codecs.getincrementaldecoder(encoding)().decode(sample[len(mark) :])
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
        len(mark) + len("".join(lines[: ends[header]]).encode(encoding)),
        ends[header],
        separator == " " or f'{separator} "' in re.sub(" +", " ", text) or text.startswith(' "'),
    )


def _named_rows(lines: list[str], body: list[list[str]]) -> bool:
    """Whether each row starts with a quoted name of its own, for which R writes no column name."""
    return lines[-1].startswith('"') and len({row[0] for row in body}) == len(body)


def _encoding(path: Path, sample: bytes, marked: str | None) -> str:
    """The encoding in which the whole file is text."""
    even, odd = sample[0:400:2].count(0), sample[1:400:2].count(0)
    if marked is None and max(even, odd) > len(sample[:400]) / 4 and min(even, odd) < max(even, odd) / 8:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    fault = _first_fault(path, marked or "utf-8")
    if fault is None:
        return marked or "utf-8"
    line, accents = fault
    accents = accents or bool(re.search(rb"[\xc2\xc3][\x80-\xbf]", sample))  # in UTF-8, so the file is mixed
    if marked is None and not accents and _first_fault(path, "cp1252") is None:
        notify(
            "legacy_encoding",
            f"{path.name} is not UTF-8 and was read as Windows-1252. If accents look wrong, use UTF-8.",
        )
        return "cp1252"
    raise InputError(
        f"{path.name} is not text in one encoding (see line {line:,}), nor another kind of table that "
        f"riskrace reads. {_RESAVE}"
    )


def _first_fault(path: Path, encoding: str) -> tuple[int, bool] | None:
    """The first line that is not text in an encoding, and whether characters beyond ASCII came before."""
    decoder, line, accents = codecs.getincrementaldecoder(encoding)(), 1, False
    try:
        for block in blocks(path):
            text = decoder.decode(block)
            if "\0" in text and _CONTROL.search(text):  # NUL alone pads the cells of some exports
                return line + text.count("\n", 0, text.find("\0")), True
            line, accents = line + text.count("\n"), accents or not text.isascii()
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        before = bytes(error.object[: error.start])
        return line + before.count(b"\n"), accents or not before.isascii()
    return None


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
