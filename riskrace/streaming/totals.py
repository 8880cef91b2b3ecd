"""Notices about chunks, added up into notices about the whole table."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from riskrace.data.columns import counted
from riskrace.notices import Notice, collect_notices, notify

T = TypeVar("T")
_COUNTED = r"(?<![\d.,]){count} ((?:missing |comment )?(?:row|cell|value|event|line))s?\b"


@contextmanager
def noting(found: list[Notice]) -> Iterator[None]:
    """Add a block's notices to `found`, even those that it holds already."""
    with collect_notices() as notices:
        yield
    found += notices


def noted(items: Iterable[T], found: list[Notice]) -> Iterator[T]:
    """The same items, with the notices given in making them added to `found`."""
    source = iter(items)
    while True:
        with noting(found):
            following = list(islice(source, 1))
        if not following:
            return
        yield following[0]


def notify_totals(notices: Iterable[Notice]) -> None:
    """Give each notice once. Those that differ only in their count become one with the sum."""
    totals: dict[tuple[str, ...], int | None] = {}
    for notice in notices:
        parts = [notice.message]
        if notice.count is not None:
            parts = re.split(_COUNTED.format(count=f"{notice.count:,}"), notice.message, maxsplit=1)
        key = (notice.code, notice.level, *parts)
        totals[key] = None if notice.count is None else (totals.get(key) or 0) + notice.count
    for (code, level, start, *rest), count in totals.items():
        notify(code, f"{start}{counted(count, rest[0])}{rest[1]}" if rest else start, count, level)
