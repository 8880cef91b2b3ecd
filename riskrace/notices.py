"""Notices: what was changed, left out or found doubtful on the way to a result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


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
    """

    def __init__(self, code: str, message: str, count: int | None = None) -> None:
        super().__init__(code, message, count)
        self.code, self.message, self.count = code, message, None if count is None else int(count)

    def __str__(self) -> str:
        return self.message

    def to_json(self) -> dict[str, str | int | None]:
        """The keyword arguments that build this notice again."""
        return {"code": self.code, "message": self.message, "count": self.count}


_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def notify(code: str, message: str, count: int | None = None) -> None:
    """Give a notice to the enclosing `collect_notices`, or warn if there is none. Repeats are dropped."""
    notice = Notice(code, message, count)
    collected = _collected.get()
    if collected is None:
        warnings.warn(notice, stacklevel=2)
    elif all(earlier.message != message for earlier in collected):
        collected.append(notice)


@contextmanager
def collect_notices(*, forward: bool = False) -> Iterator[list[Notice]]:
    """Gather the notices of a block in a list. With `forward`, also pass them on once the block succeeds."""
    collected: list[Notice] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
    if forward:
        for notice in collected:
            notify(notice.code, notice.message, notice.count)
