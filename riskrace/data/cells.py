"""What a cell means: missing, a number, a date or a label. Files and frames go by the same rules."""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskrace.errors import InputError

Label = bool | int | float | str

MISSING_WORDS: tuple[str, ...] = (
    "",
    "na",
    "n/a",
    "nan",
    ".",
    "null",
    "#n/a",
    "<na>",
    "#null!",
    "\\n",
    "(null)",
    "'--",
)
MISSING_WORDS += ("[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "[discrepancy]")
NUMBER = r"(?i)^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)$"
#: A number, perhaps with a bound, separators, a currency or a percent sign: never a category by accident.
MEASUREMENT = r"(?i)^[<>≤≥=~$€£ ]*[(+−-]?[.,]?[0-9][0-9.,'’ \x{a0}\x{202f}]*(e[+-]?[0-9]+)?[)%$€£ -]*$"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?i)^([0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.]([0-9]{4}|[0-9]{2})"
    rf"|[0-9]{{1,2}}[-/. ]*{_MONTH}[-/, ]*[0-9]{{2,4}}|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}})([t :].*)?$"
)
_YEAR_MONTH = rf"(?i)^(\d{{4}}[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]\d{{4}}|{_MONTH}[- ]?\d{{2,4}})$"
_PADDING = "\0 \t\r\n\v\f\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"


def clean_text(text: Any) -> Any:
    """Strip the padding from an Arrow array of strings, and make its missing words null."""
    text = pc.utf8_trim(text, _PADDING)
    missing = pc.is_in(pc.ascii_lower(text), pa.array(MISSING_WORDS, text.type))
    return pc.if_else(missing, pa.scalar(None, text.type), text)


def as_text(column: pd.Series) -> Any:
    """Any column as a clean Arrow array of strings."""
    try:
        text = pa.array(column.astype("string[pyarrow]"), pa.large_string())
    except (UnicodeError, pa.ArrowException) as error:
        raise InputError(f"Column '{column.name}' holds cells that are neither numbers nor text.") from error
    return clean_text(text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text)


def matches(text: Any, pattern: str) -> np.ndarray:
    """Which cells of an Arrow array match a regular expression. Null cells do not."""
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False), bool)


def holds_numbers(column: pd.Series) -> bool:
    """Whether the column's type is real numbers or durations."""
    return column.dtype.kind in "iufm"


def to_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The cells as float64 with NaN for missing, and which ones are not numbers. Durations become days."""
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, copy=True, na_value=np.nan), np.zeros(len(column), bool)
    text = pc.replace_substring(as_text(column), "−", "-")
    numeric = matches(text, NUMBER)
    values = np.full(len(text), np.nan)
    values[numeric] = np.asarray(text.filter(pa.array(numeric)).cast(pa.float64()))
    return values, np.asarray(text.is_valid(), bool) & ~numeric


def holds_dates(column: pd.Series) -> bool:
    """Whether most of the first filled cells are calendar dates."""
    if column.dtype.kind in "biufm":
        return False
    text = as_text(column.dropna().iloc[:200]).drop_null()
    months = matches(text, _YEAR_MONTH) & (len(text.unique()) > 8)  # fewer may be periods, such as 2005-09
    return column.dtype.kind == "M" or 2 * (matches(text, DATE) | months).sum() > len(text)


def to_label(value: Any) -> Label:
    """The label that a cell stands for, so that 1, 1.0 and "1" are one label, as are True and "TRUE"."""
    text = str(value).strip(_PADDING)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[+-]?[0-9]{1,100}", text):
        return int(text)
    if re.match(NUMBER, text, re.ASCII) and math.isfinite(number := float(text)):
        return int(number) if number.is_integer() else number
    return text


def fold(text: Any) -> str:
    """The form in which names are compared: case, padding and the encoding of accents do not count."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().strip(_PADDING).split())


def label_key(value: Any) -> Label:
    """The form in which labels are compared. A final full stop does not count, and True equals 1."""
    label = to_label(value)
    return fold(label).removesuffix(".") if isinstance(label, str) else label


def label_order(value: Any) -> tuple[bool, Any]:
    """Sort numbers by size, then words by the alphabet."""
    key = label_key(value)
    return isinstance(key, str), key


def spellings(column: pd.Series) -> tuple[np.ndarray, Any]:
    """A code for each cell, -1 where it is missing, and the Arrow array of distinct texts that they index."""
    if column.dtype.kind in "biuf":
        codes, distinct = pd.factorize(column)
        return codes, as_text(pd.Series(distinct))
    encoded = as_text(column).dictionary_encode()
    return np.asarray(encoded.indices.fill_null(-1), np.int64), encoded.dictionary


def recode(codes: np.ndarray, texts: list[str], code_of: Callable[[Label], int], missing: int) -> np.ndarray:
    """Turn the codes of `spellings` into those that `code_of` gives each `label_key`."""
    return np.array([*(code_of(label_key(text)) for text in texts), missing], np.int32)[codes]
