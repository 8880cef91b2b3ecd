"""The search run from Python, so that it shows progress, can be interrupted and resumes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from gp.search import Loops, Search, Vector
from riskrace.checkpoint import checkpoint
from riskrace.progress import progress_bar


class _Stepwise(Loops):
    def __init__(self, bar: tqdm, identity: tuple[Any, ...]) -> None:
        self.bar, self.identity = bar, identity

    def until_done(self, step: Callable[[Search], Search], search: Search) -> Search:
        saved = checkpoint("the search for hyperparameters", self.identity, search)
        search = saved.load(search) or search
        try:
            while not search.done:
                search = step(search)
                self.bar.update()
                if saved.due():
                    saved.save(search)
        finally:
            saved.save(search)
        return search

    def each(self, function: Callable[[Vector], Any], points: Array) -> Any:
        results = [function(jax.device_put(point)) for point in np.asarray(points)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@contextmanager
def stepwise(*identity: Any) -> Iterator[Loops]:
    """Loops for one fit. `identity` holds all that its result depends on."""
    with progress_bar(None, "step", "optimising") as bar:
        yield _Stepwise(bar, identity)
