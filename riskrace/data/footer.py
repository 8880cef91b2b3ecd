"""Rows at the end of a table that are no subjects: totals, means and footnotes."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.cells import clean_text, fold, to_numbers
from riskrace.data.columns import counted, quote
from riskrace.data.header import is_number
from riskrace.data.numerals import read_numbers
from riskrace.notices import collect_notices, notify

#: A footer is looked for among this many last rows, by comparing them with those before.
TAIL_ROWS, _MOST_ROWS = 200, 12
_SUMMARY = re.compile(
    r"((grand|sub|column|overall) ?)?(totals?|sums?|means?|averages?|avg|median|overall|all|min(imum)?"
    r"|max(imum)?|sd|std|st?d?\.? ?dev\w*|standard deviation|count|n|gesamt|summe|mittelwert|moyenne|somme"
    r"|media|promedio)\b.{0,20}"
)
_NOTE = re.compile(
    r"[*†‡#©]|(notes?|sources?|abbreviations?|legend|key|footnotes?)\b|[^:]*[^\W\d]:( |$)", re.I
)


def is_note(cells: list[str]) -> bool:
    """Whether the cells of a line that is not as wide as its table read like a footnote."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    prose = len(filled[0].split()) >= (2 if len(filled) == 1 else 4) and not is_number(filled[0].split()[0])
    worded = len(" ".join(filled).split()) >= 4 and not any(map(is_number, filled))
    return bool(_NOTE.match(filled[0])) or prose or worded


def footer_size(
    tail: list[Any], decimal: str | None, whole: Callable[[], Iterable[list[Any]]], source: str
) -> int:
    """How many of the last rows are no subjects.

    `tail` holds each column's last cells as text. `whole` gives all rows in chunks, if they must be added up.
    """
    rows = list(
        zip(*(clean_text(text[-TAIL_ROWS:]).fill_null("").to_pylist() for text in tail[:200]), strict=True)
    )
    most = min(_MOST_ROWS, len(rows) // 2)
    if len(rows) < 3 or len(tail) < 2:
        return 0
    body = rows[: len(rows) - most]
    columns = [[cell for cell in cells if cell] for cells in zip(*body, strict=True)]
    numeric = [index for index, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    values = {index: _numbers(tail[index][-TAIL_ROWS:], decimal) for index in numeric}
    words = {fold(cell) for index, cells in enumerate(columns) if index not in numeric for cell in cells}

    def oddities(row: int) -> int:
        """The cells of a row that are unlike any in the body."""
        found = sum(not rows[row][index] for index, cells in enumerate(columns) if len(cells) == len(body))
        for index, column in values.items():
            above, value = column[: len(body)], column[row]
            fraction = value % 1 > 0 and not (above % 1 > 0).any()
            found += (
                fraction or value > np.nanmax(above, initial=0) or bool(rows[row][index] and np.isnan(value))
            )
        return int(found)

    def is_foreign(row: int) -> bool:
        cells = [cell for cell in rows[row] if cell]
        if not cells:
            return False
        if numeric and not any(is_number(rows[row][index]) for index in numeric):
            first = next(index for index, cell in enumerate(rows[row]) if cell)
            if fold(cells[0]) not in words and (
                is_note(cells) or (len(cells) == 1 < len(tail) - 1 and first in numeric)
            ):
                return first in numeric or len(cells) < len(rows[row]) - 1 or bool(_NOTE.match(cells[0]))
        if any(
            _SUMMARY.fullmatch(fold(cell)) and fold(cell) not in words and len(cell.split()) < 4
            for cell in cells
        ):
            labelled = any(
                re.fullmatch(r"[^\W\d]{3}.*", cell) and _SUMMARY.fullmatch(fold(cell)) for cell in cells
            )
            if oddities(row) >= (1 if labelled and len(body) >= 20 else 2):
                return True
        return oddities(row) >= 2 and _sums_up(
            {i: rows[row][i] for i in numeric}, len(rows) - row, whole, decimal
        )

    size = 0
    with np.errstate(invalid="ignore"):
        while size < most and is_foreign(len(rows) - size - 1):
            size += 1
    if size:
        example = quote(" ".join(cell for cell in rows[-size] if cell))
        message = f"{source}: {counted(size, 'row')} of totals or notes at the end left out, from {example}."
        notify("footer_skipped", message, size)
    return size


def _sums_up(
    cells: dict[int, str], below: int, whole: Callable[[], Iterable[list[Any]]], decimal: str | None
) -> bool:
    """Whether each number of a row, which is `below` from the end, is the sum or mean of its column above."""
    filled = [index for index, cell in cells.items() if is_number(cell)][:8]
    if len(filled) < 2:
        return False
    sums, sizes, last = np.zeros(len(filled)), np.zeros(len(filled)), np.empty((len(filled), 0))
    with collect_notices():
        for chunk in whole():
            values = np.array([_numbers(chunk[index], decimal) for index in filled])
            sums, sizes = sums + np.nansum(values, axis=1), sizes + np.isfinite(values).sum(axis=1)
            last = np.hstack([last, values[:, -below:]])[:, -below:]
    sums, sizes = sums - np.nansum(last, axis=1), sizes - np.isfinite(last).sum(axis=1)
    digits = np.array([len(re.sub(r"^[^.,]*[.,]?", "", cells[index])) for index in filled])
    near = [
        np.abs(last[:, 0] - wanted) <= 0.51 * 10.0**-digits + 1e-9 * np.abs(wanted)
        for wanted in (sums, sums / np.maximum(sizes, 1))
    ]
    return bool(sizes.min() >= 5 and (near[0] | near[1]).all())


def _numbers(text: Any, decimal: str | None) -> np.ndarray:
    with collect_notices():
        return to_numbers(pd.Series(read_numbers(clean_text(text), "", decimal).to_pandas()))[0]
