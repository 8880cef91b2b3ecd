"""Numbers and labels as the report writes them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

BLANK = "–"
MEASURES = {
    "hazard_ratio": "Hazard ratio",
    "subdistribution_hazard_ratio": "Subdistribution hazard ratio",
    "risk_difference": "Risk difference",
    "risk_ratio": "Risk ratio",
    "risk": "Risk",
    "time_lost_difference": "Difference in time lost",
}


@dataclass(frozen=True)
class Words:
    """The names of some causes, by their labels; the unit of time; and the names of some columns."""

    labels: Mapping[Any, str] | None = None
    unit: str | None = None
    names: Mapping[str, str] | None = None

    def term(self, text: str) -> str:
        """A column or a term, with the user's names for the columns in it. A level stays as it is."""
        if not (names := self.names):
            return text
        columns = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        return re.sub(rf"(?<![\w=])({columns})(?!\w)", lambda found: names[found[0]], text)

    def cause(self, label: object, *, capital: bool = False) -> str:
        """A cause as the user named or labelled it, with "cause" before a bare code."""
        if name := (self.labels or {}).get(label):
            return name[0].upper() + name[1:] if capital and name.partition(" ")[0].islower() else name
        if isinstance(label, str) and not label.isdigit():
            return label
        return f"{'Cause' if capital else 'cause'} {label}"

    def when(self, time: float) -> str:
        """A time to follow "by" or "at": "5 years", or "time 5" if there is no unit."""
        if not (unit := self.unit):
            return f"time {number(time, 4)}"
        return f"{number(time, 4)} {unit.removesuffix('s') if time == 1 and len(unit) > 3 else unit}"

    def axis(self, title: str = "Time") -> str:
        """The heading of some times, with their unit."""
        return f"{title} ({self.unit})" if self.unit else title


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
    return BLANK if np.isnan(difference) else f"{100 * difference:+z.1f}"


def ratio(value: float) -> str:
    """A ratio, to two decimals where they mean something."""
    return f"{value:.2f}" if 0.095 <= value < 100 else number(value, 2)


def effect(line: Any) -> str:
    """A line of a table of effects: its estimate and interval, which get the same number of decimals."""
    values = (line.estimate, line.lower, line.upper)
    if line.measure == "risk_difference":
        return estimate(*values, write=points)
    if 1e-9 < (reach := np.nanmax(np.abs(np.subtract(values, 1)), initial=0)) < 0.1:
        return estimate(*values, write=f"{{:.{min(1 - int(np.floor(np.log10(reach))), 8)}f}}".format)
    return estimate(*values, write=ratio)


def p_value(p: float) -> str:
    """A p-value, with its sign: "p = 0.031"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.{3 if p < 0.1 else 2}f}"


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


def cell(value: object) -> str:
    """Any value of a table."""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return number(float(value))
    return BLANK if value is None else str(value)
