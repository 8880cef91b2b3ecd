"""One progress bar for a piece of work, however many phases it has."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

from riskrace.context import setting

_wanted: ContextVar[bool | None] = ContextVar("progress_wanted", default=None)
_bar: ContextVar[tqdm | None] = ContextVar("progress_bar", default=None)
_QUIET_SECONDS = 10.0


class _Lines(tqdm):
    """A log file needs only a sign of life, in whole lines."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(self, file=self.fp, flush=True)
        return False


@contextmanager
def show_progress(wanted: bool) -> Iterator[None]:
    """Turn bars on or off in a block. Elsewhere they show in a terminal or a notebook only."""
    with setting(_wanted, wanted):
        yield


@contextmanager
def progress_bar(total: int | None, unit: str, label: str | None = None) -> Iterator[tqdm]:
    """Open a bar. Inside another bar of the same unit, go on with that one under a new label."""
    outer = _bar.get()
    if outer is not None and getattr(outer, "unit", None) == unit:
        if label is not None:
            outer.set_description(label, refresh=False)
        yield outer
        return
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    wanted = _wanted.get()
    with (
        (tqdm if watched else _Lines)(
            total=total,
            unit=unit,
            desc=label,
            leave=False,
            delay=0.5 if watched else _QUIET_SECONDS,
            mininterval=0.2 if watched else _QUIET_SECONDS,
            disable=not (watched if wanted is None else wanted),
        ) as bar,
        setting(_bar, bar),
    ):
        yield bar


def tell(words: str) -> None:
    """Say at once how the work is going, unless progress has been turned off."""
    if _wanted.get() is not False and sys.stderr is not None:
        tqdm.write(words, sys.stderr)
