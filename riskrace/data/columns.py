"""Finding columns by name, and pointing at their cells in a message."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data import limits
from riskrace.data.cells import fold
from riskrace.errors import InputError, suggest


def quote(value: Any) -> str:
    """A cell or name in quotes, on one line, and cut short if it is long."""
    text = "".join(character if character.isprintable() else " " for character in str(value)[:61])
    return f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'"


def listing(values: Iterable[Any], most: int = 12) -> str:
    """The first few values in quotes, and how many more there are."""
    values = list(values)
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(quote(value) for value in values[:most]) + more


def counted(count: Any, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def place(frame: pd.DataFrame, name: str) -> str:
    """How a message starts that is about one column, under the name that it has in the user's file."""
    source, name = frame.attrs.get("source"), frame.attrs.get("names", {}).get(name, name)
    return f"{source}: column {quote(name)}" if source else f"Column {quote(name)}"


def point_at(rows: np.ndarray, cells: pd.Series, first_row: int | None = 0) -> str:
    """Name the first of the rows that a mask picks, with their cells.

    The cells follow each other from `first_row` of their file. If that is None, their index says where.
    """
    found = np.flatnonzero(rows)
    numbers = cells.index[found[:5]] if first_row is None else found[:5] + first_row
    shown = [(number + 1, cells.iloc[row]) for number, row in zip(numbers, found, strict=False)]
    text = ", ".join(f"{row} ({'empty' if pd.isna(cell) is True else quote(cell)})" for row, cell in shown)
    more = f" and {len(found) - 5:,} more" if len(found) > 5 else ""
    return f"{'row' if len(found) == 1 else 'rows'} {text}{more}, counting data rows from 1"


def refuse_rows(frame: pd.DataFrame, name: str, rows: np.ndarray, fault: str, remedy: str) -> None:
    """Refuse the rows that a mask picks, if there are any. `fault` continues "Column 'x' ..."."""
    if rows.any():
        where = point_at(rows, frame[name], frame.attrs.get("first_row", 0))
        raise InputError(f"{place(frame, name)} {fault} in {where}. {remedy}")


def tidy_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Give every column a name in plain text, and refuse names that differ only in case or padding."""
    source = frame.attrs.get("source", "The table")
    limits.COLUMNS.check(frame.shape[1], source)
    names = [" ".join(str(name).split()) or f"Unnamed: {index}" for index, name in enumerate(frame.columns)]
    first: dict[str, int] = {}
    for index, name in enumerate(names):
        twin = first.setdefault(fold(name), index)
        if twin != index and not (names[twin] == name and frame.iloc[:, twin].equals(frame.iloc[:, index])):
            raise InputError(
                f"{source} has two columns with one name, apart from case and padding: {quote(names[twin])} "
                f"(column {twin + 1}) and {quote(name)} (column {index + 1}). Rename or remove one."
            )
    frame = frame.set_axis(pd.Index(names, dtype=object), axis=1)
    return frame if len(first) == len(names) else frame.iloc[:, list(first.values())]


def find_column(frame: pd.DataFrame, name: Any) -> str | None:
    """The frame's own spelling of a column's name, or None."""
    wanted = fold(name)
    return next((column for column in frame.columns if fold(column) == wanted), None)


def require_columns(frame: pd.DataFrame, names: Iterable[Any], remedy: str) -> list[str]:
    """The frame's own spellings of the names. Refuse those that it lacks."""
    known, names = {fold(column): column for column in frame.columns}, list(names)
    absent = [name for name in names if fold(name) not in known]
    if absent:
        raise InputError(
            f"{frame.attrs.get('source', 'The table')} has no column {listing(absent)}."
            f"{suggest(absent[0], frame.columns)} "
            f"Its columns are {listing(frame.columns, 30) or 'none'}. {remedy}"
        )
    return [known[fold(name)] for name in names]
