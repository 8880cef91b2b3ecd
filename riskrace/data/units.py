"""Numbers that are written with their unit, such as ``72 kg`` or ``$1,200``."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from riskrace.data.cells import as_text, fold, matches, to_numbers
from riskrace.data.numerals import groups_thousands, read_numbers

_QUANTITY = (
    r"^(?P<before>[$€£¥]?) ?(?P<number>[+−-]?[.,]?[0-9](?:[0-9.,'’]| [0-9]{3})*)(?P<gap>[ \x{a0}\x{202f}]*)"
    r"(?P<after>(?:[\pL%°‰$€£¥/][^ ]*(?: old)?)?)$"
)
_ALIASES = {
    "year": r"y|yrs?|years?|years? old|yo|y/o",
    "month": r"mos?|mths?|months?",
    "week": r"w|wks?|weeks?",
    "day": r"d|days?",
    "hour": r"h|hrs?|hours?",
    "lb": r"lbs?|pounds?",
    "kg": r"kgs?|kilos?|kilograms?",
}
#: In days.
TIME_UNITS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_KNOWN = re.compile(
    "|".join(_ALIASES)
    + r"|[mμunkc]?(g|m|l|mol)[23]?|mcg|min|sec|in|ft|oz|mi|miles|mmhg|gy|bpm|iu|cycles|[km]?pa|psi"
    r"|k?hz|k?v|rpm|°[cf]?|[%‰$€£¥]|usd|eur|[^/]*/[^/]+(/[^/]+)?"
)


def to_quantities(column: pd.Series) -> tuple[np.ndarray, np.ndarray, str]:
    """`to_numbers`, and the unit. A column is read with one only if every filled cell has the same."""
    values, stray = to_numbers(column)
    if not stray.any() or column.dtype.kind == "M":
        return values, stray, ""
    text = as_text(column)
    if not matches(text.drop_null()[:100], _QUANTITY).all():
        return values, stray, ""
    parts = pc.extract_regex(text, _QUANTITY)
    units = {unit_of(one) for one in _units(parts).drop_null().unique()[:100].to_pylist()}
    spaced = pc.all(pc.not_equal(pc.struct_field(parts, "gap"), "")).as_py()
    if parts.null_count > text.null_count or len(units) > 1:
        return values, stray, ""
    [unit] = units
    if not ((spaced or _KNOWN.fullmatch(unit)) if unit else groups_thousands(text)):  # not stages 1a and 2a
        return values, stray, ""
    numbers = read_numbers(
        pc.struct_field(parts, "number"), str(column.name), "." if unit in ("$", "£") else None
    )
    return *to_numbers(pd.Series(numbers.to_pandas())), unit


def with_known_units(texts: list[str]) -> list[str]:
    """Those of some cells that are a number with a unit of measurement."""
    parts = pc.extract_regex(as_text(pd.Series(texts, dtype=object)), _QUANTITY)
    units = _units(parts).to_pylist()
    return [text for text, unit in zip(texts, units, strict=True) if unit and _KNOWN.fullmatch(unit_of(unit))]


def is_unit(unit: str) -> bool:
    """Whether a `unit_of` some text is one of time, or another that no category would be called."""
    return unit in TIME_UNITS or (bool(_KNOWN.fullmatch(unit)) and len(unit) > 1 and not unit.count("/") > 1)


def unit_of(text: str) -> str:
    """One spelling for each unit."""
    unit = fold(text).removesuffix(".")
    return next((name for name, pattern in _ALIASES.items() if re.fullmatch(pattern, unit)), unit)


def _units(parts: Any) -> Any:
    before, after = (pc.struct_field(parts, name) for name in ("before", "after"))
    return pc.if_else(pc.equal(before, ""), after, before)
