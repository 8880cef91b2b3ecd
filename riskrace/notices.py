"""Notices: what was changed, left out or found doubtful on the way to a result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from riskrace.context import setting


class Notice(UserWarning):
    """Something the user should know about a result. From Python it also arrives as a warning.

    Attributes
    ----------
    code : str
        A stable name for the kind of notice, such as ``"missing_covariate"``.
    message : str
        The notice in plain words.
    count : int or None
        How many rows or cells it concerns.
    level : {"info", "warning"}
        A warning means that the result may be wrong, and names the setting that settles it.

    Examples
    --------
    >>> from riskrace.baselines import AalenJohansen
    >>> model = AalenJohansen().fit(None, {"time": [1, 2, 3], "event": [1, 1, 1]})
    >>> [type(notice).__name__ for notice in model.notices_]
    ['Notice']
    """

    def __init__(self, code: str, message: str, count: int | None = None, level: str = "info") -> None:
        super().__init__(code, message, count, level)
        self.level = level
        self.code, self.message, self.count = code, message, None if count is None else int(count)

    def __str__(self) -> str:
        return self.message

    def to_json(self) -> dict[str, Any]:
        """The keyword arguments that build this notice again."""
        return {"code": self.code, "message": self.message, "count": self.count, "level": self.level}


_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def notify(code: str, message: str, count: int | None = None, level: str = "info") -> None:
    """Give a notice to the enclosing `collect_notices`, or warn if there is none. Repeats are dropped."""
    notice = Notice(code, message, count, level)
    collected = _collected.get()
    if collected is None:
        warnings.warn(notice, stacklevel=2)
    elif all(earlier.message != message for earlier in collected):
        collected.append(notice)


@contextmanager
def collect_notices(*, forward: bool = False) -> Iterator[list[Notice]]:
    """Gather the notices of a block in a list. With `forward`, also pass them on once the block succeeds."""
    collected: list[Notice] = []
    with setting(_collected, collected):
        yield collected
    if forward:
        for notice in collected:
            notify(**notice.to_json())
