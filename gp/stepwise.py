"""The search run from Python in compiled steps, so that it shows progress and can resume."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from gp.model.hyperparameters import Vector
from gp.solver.search import Loops, Search
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import compiler_flags
from riskrace.runtime.progress import progress_bar

_NAME = "the search for hyperparameters"


class _Stepwise(Loops):
    def __init__(self, bar: tqdm, checkpoints: Checkpoints) -> None:
        self.bar, self.checkpoints = bar, checkpoints

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        options: Any = {"compiler_options": compiler_flags(long=True)}
        return eqx.filter_jit(function, **options)(*arguments)

    def until_done(self, step: Callable[[Search], Search], search: Search) -> Search:
        saved = self.checkpoints.next(_NAME)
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
def stepwise(checkpoints: Checkpoints = NO_CHECKPOINTS) -> Iterator[Loops]:
    """Loops for one fit."""
    with progress_bar(None, "step", "optimising") as bar:
        yield _Stepwise(bar, checkpoints)
