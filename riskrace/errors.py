"""The two errors that a user is meant to see, and helpers for wording them."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A file, table or setting that cannot be used. The message says what to change.

    Examples
    --------
    >>> from riskrace.data import read_table
    >>> try:
    ...     read_table("absent.csv")
    ... except InputError as error:
    ...     print("absent.csv" in str(error))
    True
    """


class FitError(RuntimeError):
    """A fit that failed on valid input. The message says what to try.

    Examples
    --------
    >>> from gp import WeibullHazards
    >>> y = {"time": [1, 2, 3, 4], "event": [1, 0, 1, 1]}
    >>> try:
    ...     model = WeibullHazards(precision="float32").fit(None, y)
    ... except FitError:
    ...     model = WeibullHazards(precision="float64").fit(None, y)
    """


def suggest(name: object, options: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the option nearest to `name`, or "" when none is near."""
    by_folded = {str(option).casefold(): option for option in options}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def check_choice(key: str, value: Any, options: Collection[str]) -> None:
    """Refuse a setting that is not one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{key} must be one of {', '.join(options)}, not {value!r}.{suggest(value, options)}"
        )


def check_integer(key: str, value: Any, least: int, most: int | None = None) -> None:
    """Refuse a setting that is not a whole number from `least` to `most`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{key} must be a whole number {span}, not {value!r}.")


def check_number(key: str, value: Any, above: float = 0.0, below: float = math.inf) -> None:
    """Refuse a setting that is not a number strictly between `above` and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        span = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
        raise InputError(f"{key} must be a number {span}, not {value!r}.")


def check_flag(key: str, value: Any) -> None:
    """Refuse a setting that is not true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")
