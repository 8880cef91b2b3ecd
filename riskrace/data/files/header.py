"""Finding the row of column names below a title, in a text file or a sheet."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from riskrace.data.cells import MISSING_WORDS
from riskrace.data.columns import counted, listing
from riskrace.errors import InputError
from riskrace.notices import notify

#: How many filled rows are looked at to learn the layout.
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[+−-]?[.,]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def find_header(rows: Sequence[Sequence[str]], source: str) -> int:
    """The position of the header among the first rows, which are stripped and not blank.

    It is the fullest row above the data, and the data start where the columns of numbers do.
    """
    if not rows:
        raise InputError(f"{source} is empty. It needs a row of column names and a row for each subject.")
    comments = next((index for index, row in enumerate(rows) if not row[0].startswith("#")), 0)
    if comments and len(rows) > comments + 1 and _is_names(rows[comments], rows[comments + 1 :]):
        return _skipping(comments, source)
    rows = [row[:100] for row in rows]
    filled = [sum(map(bool, row[1:])) + 1 - row[0].startswith("# ") / 2 for row in rows]
    numeric = [
        index
        for index, cells in enumerate(zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
        if sum(map(_vote, cells)) > 0
    ]
    votes = [[_vote(row[index]) for index in numeric if index < len(row)] for row in rows]
    usual = sorted(filled)[len(rows) // 2]
    wide = [index for index, count in enumerate(filled) if 2 * count > usual] or [0]
    start = next((index for index in wide if sum(votes[index]) > 0), min(len(rows), 20))
    if start > wide[0]:
        header = max(range(start), key=filled.__getitem__)
    else:  # most names are numbers, or there are no names
        header = wide[0]
        counts_columns = list(rows[header]) == [str(index) for index in range(len(rows[header]))]
        if -1 not in votes[header] and not counts_columns:
            if header and filled[header - 1] >= filled[header] - 1 > 0:
                return header - 1
            raise InputError(
                f"{source} has no header: its first row is {listing(rows[header], 6)}. "
                "Add a row of column names above it."
            )
    if header + 1 < start < len(rows) and max(votes[header + 1], default=0) < 1 < votes[header + 1].count(-1):
        raise InputError(
            f"{source} has a row without numbers below its column names, such as units or a second header: "
            f"{listing(rows[header + 1], 6)}. Remove that row."
        )
    return _skipping(header, source)


def _is_names(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row is all words, as wide as the next, and above a number."""
    words = all(_vote(cell) < 0 for cell in row[1:]) and _vote(row[0]) <= 0
    return words and len(row) == len(below[0]) and any(map(is_number, below[0]))


def _skipping(header: int, source: str) -> int:
    if header:
        notify(
            "title_skipped", f"{source}: {counted(header, 'line')} above the column names skipped.", header
        )
    return header


def _vote(cell: str) -> int:
    """1 for a number, -1 for a word and 0 for a missing cell."""
    return 0 if cell.lower() in MISSING_WORDS else 1 if is_number(cell) else -1
