"""Rows at the end of a table that are no subjects: totals, means and footnotes."""

import re
from itertools import takewhile
from typing import Any

from riskrace.data.cells import clean_text, fold
from riskrace.data.columns import counted, quote
from riskrace.data.files.header import is_number
from riskrace.notices import notify

#: A footer is looked for among this many last rows, by comparing them with those before.
TAIL_ROWS, _MOST_ROWS, _MOST_CODES = 200, 12, 12
_TOTAL = re.compile(
    r"((grand|sub|column|overall) ?)?(totals?|sums?|means?|averages?|avg|median|sd|std|st?d?\.? ?dev\w*"
    r"|standard deviation|gesamt|summe|mittelwert|moyenne|somme|media|promedio)\b.{0,20}"
)
#: These may as well be a subject's name or diagnosis.
_OTHER_SUMMARY = re.compile(r"(overall|all|min(imum)?|max(imum)?|count|n)\b.{0,20}")
_NOTE = re.compile(
    r"[*†‡#©]|(notes?|sources?|abbreviations?|legend|key|footnotes?)\b|[^:]*[^\W\d]:( |$)", re.I
)


def is_note(cells: list[str]) -> bool:
    """Whether the cells of a line that is not as wide as its table read like a footnote."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    prose = len(filled[0].split()) >= (2 if len(filled) == 1 else 4) and not is_number(filled[0].split()[0])
    worded = len(" ".join(filled).split()) >= 4 and not any(map(is_number, filled))
    return bool(_NOTE.match(filled[0])) or prose or worded


def footer_size(tail: list[Any], source: str) -> int:
    """How many of the last rows are notes, or labelled as summaries. `tail` has each column's end."""
    texts = (clean_text(text[-TAIL_ROWS:]).fill_null("").to_pylist() for text in tail[:200])
    if len(rows := list(zip(*texts, strict=True))) < 3 or len(tail) < 2:
        return 0
    most = min(_MOST_ROWS, len(rows) // 2)
    body = [set(map(fold, cells)) for cells in zip(*rows[:-most], strict=True)]
    numeric = [2 * sum(map(is_number, cells)) > len(cells - {""}) for cells in body]

    def kind(row: tuple[str, ...]) -> str:
        new = [index for index, cell in enumerate(row) if cell and fold(cell) not in body[index]]
        cells, numbers = (
            [cell for cell in row if cell],
            [cell for cell, yes in zip(row, numeric, strict=True) if yes],
        )
        if new and row[new[0]] == cells[0] and numbers and not any(map(is_number, numbers)):
            sparse = numeric[new[0]] or len(cells) < len(row) - 1 or _NOTE.match(cells[0])
            if sparse and (is_note(cells) or (len(cells) == 1 < len(row) - 1 and numeric[new[0]])):
                return "footer"
        totals = [index for index in new if _TOTAL.fullmatch(fold(row[index]))]
        labels = totals + [index for index in new if _OTHER_SUMMARY.fullmatch(fold(row[index]))]
        # A subject with a "total" resection still has one of the known codes wherever there are only a few.
        no_code = any(
            len(own) <= _MOST_CODES and fold(cell) not in own
            for cell, own, yes in zip(row, body, numeric, strict=True)
            if yes
        )
        if any(numeric[index] for index in labels) or (totals and no_code):
            return "footer"
        return "either" if labels or not cells else "subject"

    kinds = list(takewhile(lambda one: one != "subject", map(kind, rows[: -most - 1 : -1])))
    size = max((place for place, one in enumerate(kinds, 1) if one == "footer"), default=0)
    if size:
        example = quote(" ".join(cell for cell in rows[-size] if cell))
        message = f"{source}: {counted(size, 'row')} of totals or notes at the end left out, from {example}."
        notify("footer_skipped", message, size)
    return size
