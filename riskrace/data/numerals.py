"""Numbers written as text, with a decimal point or comma and perhaps with thousands set apart."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskrace.data.cells import matches
from riskrace.data.columns import quote
from riskrace.errors import InputError
from riskrace.notices import notify

_SPACERS = r" '’\x{a0}\x{202f}\x{2009}"
_OTHER = {".": ",", ",": "."}
#: What a number looks like under each decimal mark. The other mark may then set thousands apart.
_NUMERALS = {
    mark: rf"(?i)^[+−-]?((([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACERS}][0-9]{{3}})+)([{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+)(e[+-]?[0-9]+)?|inf|infinity)$"
    for mark, other in _OTHER.items()
}
#: Digits that a number would not keep: those of "007", or of an identifier too long for a float.
_CODE = r"^(0[0-9]+|0[xX].*|[0-9]{16,})$"
_PROBE_CELLS = 1000


def decimal_mark(columns: Iterable[Any]) -> str | None:
    """The decimal mark that most columns of clean text prove, or None. A cell like 1,234 proves neither."""
    votes = dict.fromkeys(_NUMERALS, 0)
    for text in columns:
        point, comma = (matches(text[:_PROBE_CELLS], pattern) for pattern in _NUMERALS.values())
        if 2 * (point | comma).sum() > len(point) - text[:_PROBE_CELLS].null_count:
            votes["."] += (point & ~comma).any()
            votes[","] += (comma & ~point).any()
    return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)


def groups_thousands(text: Any, mark: str = ",") -> bool:
    """Whether a column is whole numbers if `mark` sets thousands apart: 2,081 beside 98."""
    text = text[:_PROBE_CELLS].drop_null()
    grouped = matches(text, rf"^[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+$")
    bare = matches(text, r"^-?[0-9]{1,3}$")
    return bool(grouped.any() and (grouped | bare).all() and matches(text, r"^[1-9][0-9]{1,2}$").any())


def refuse_thousands(name: str, example: str) -> NoReturn:
    """Refuse a number that would be a fraction, although its neighbours are whole."""
    raise InputError(
        f"Column {quote(name)} has cells like {quote(example)} among whole numbers, so the mark may set "
        f"thousands apart. If it does, remove it. If it is a decimal mark, add a zero: {example}0."
    )


def read_numbers(text: Any, name: str, decimal: str | None) -> Any:
    """Turn an Arrow array of clean text into numbers, if all its cells are.

    `decimal` is the file's mark, for a column that proves none itself. A column with stray words stays text,
    with its numbers in plain form, so that whoever uses it can point at the words.
    """
    if decimal != "," and (numbers := _cast(text)) is not None:
        if decimal is None and numbers.type == pa.float64() and groups_thousands(text, "."):
            refuse_thousands(name, text[int(matches(text[:_PROBE_CELLS], "[.]").argmax())].as_py())
        return numbers
    decimal = decimal or ("." if groups_thousands(text) else None)
    filled = len(text) - text.null_count
    point, comma = (matches(text, pattern) for pattern in _NUMERALS.values())
    if 2 * (point | comma).sum() <= filled:
        return text
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    mark = decimal if points == commas else "." if points > commas else ","
    readable = comma if mark == "," else point
    if points and commas:  # typed both ways, so a lone mark may be either
        readable = readable & ~(point & comma)
    if points == commas and (doubtful := readable & matches(text, "[.,]")).any():
        example = text[int(doubtful.argmax())].as_py()
        if mark is None and "," in example:
            return text
        if mark == "," and doubtful.sum() >= 10 and groups_thousands(text):
            refuse_thousands(name, example)
        elif mark is not None and (mark == "," or "," in example):
            meaning = "a decimal mark" if mark in example else "a thousands separator"
            message = f"Column {quote(name)} has cells like {quote(example)}, read as having {meaning}."
            notify(
                "ambiguous_number", f"{message} If that is wrong, save it with plain numbers.", doubtful.sum()
            )
    plain = pc.replace_substring_regex(text, f"[{_OTHER[mark or '.']}{_SPACERS}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    plain = pc.if_else(pa.array(readable), plain, text)
    numbers = _cast(plain) if readable.sum() == filled else None
    return plain if numbers is None else numbers


def _cast(text: Any) -> Any:
    """Whole or real numbers, the text itself if it holds codes, or None if some cell is no plain number."""
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            text[:_PROBE_CELLS].cast(kind)  # a cast fails only at its end
            numbers = text.cast(kind)
            whole = kind == pa.int64() or not np.any(np.nan_to_num(np.asarray(numbers[:_PROBE_CELLS])) % 1)
            return text if (matches(text.unique(), _CODE).any() if whole else _twice(text)) else numbers
    return None


def _twice(text: Any) -> bool:
    """Whether a column of a few codes has two that are equal as numbers, such as 250.1 and 250.10."""
    if len(text[:_PROBE_CELLS].unique()) > _PROBE_CELLS / 4:
        return False
    codes = pc.replace_substring_regex(text.unique().drop_null(), r"\.0+$", "").unique()
    return bool(
        len(codes) <= 30 * np.log10(len(text) + 1) and len(codes.cast(pa.float64()).unique()) < len(codes)
    )
