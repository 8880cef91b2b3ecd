"""Numbers and labels as the report writes them."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real

import numpy as np

BLANK = "–"


def number(value: float, digits: int = 3) -> str:
    """A number to `digits` significant digits, but never with its whole part rounded: 1972, 0.0274."""
    if np.isnan(value):
        return BLANK
    if 10**digits <= abs(value) + 0.5 < 1e9:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    """A probability as a percentage that claims no certainty it does not have."""
    if np.isnan(share):
        return BLANK
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{100 * share:.1f}%"


def risk(share: float, lower: float, upper: float) -> str:
    """A probability, followed by its interval if it has one."""
    return estimate(share, lower, upper, write=percent)


def estimate(value: float, lower: float, upper: float, *, write: Callable[[float], str] = number) -> str:
    """A number, followed by its interval if it has one."""
    return write(value) + ("" if np.isnan(lower) else f" ({write(lower)} to {write(upper)})")


def points(difference: float) -> str:
    """A difference of probabilities, in percentage points."""
    return f"{round(100 * difference, 1) + 0.0:+.1f}"


def ratio(value: float) -> str:
    """A ratio, to two decimals where they mean something."""
    return f"{value:.2f}" if 0.095 <= value < 100 else number(value, 2)


def written(value: object) -> str:
    """A value of a covariate."""
    if value is None or value != value:
        return "missing"
    return number(value) if isinstance(value, float) else str(value)


def level_name(level: float) -> str:
    """The probability inside an interval: "95%"."""
    return f"{100 * level:g}%"


def listed(items: Sequence[str], most: int = 8) -> str:
    """Items as a phrase: "a, b and c", or "a, b and 5 more"."""
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def cause_name(label: object, *, capital: bool = False) -> str:
    """A cause as the user labelled it, with "cause" before a bare code."""
    if isinstance(label, str) and not label.isdigit():
        return label
    return f"{'Cause' if capital else 'cause'} {label}"


def cell(value: object) -> str:
    """Any value of a table."""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return number(float(value))
    return BLANK if value is None else str(value)
