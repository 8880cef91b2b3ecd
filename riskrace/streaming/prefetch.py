"""Reading ahead of the computation."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

T = TypeVar("T")
_END: Any = object()


def ahead(items: Iterable[T]) -> Iterator[T]:
    """The same items, each made in a second thread while the one before is in use."""
    source, context = iter(items), copy_context()

    def following() -> Any:
        return context.run(lambda: next(source, _END))

    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(following)
        while (item := coming.result()) is not _END:
            coming = reader.submit(following)
            yield item
