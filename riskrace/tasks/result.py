"""What a task is given, and what it gives back."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from riskrace.notices import Notice
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.tasks.output import OutputFolder

if TYPE_CHECKING:
    import pandas as pd


@dataclass(repr=False, kw_only=True)
class Result:
    """The outcome of `riskrace.run`. What a task does not make is None.

    Attributes
    ----------
    model : estimator
        The fitted or loaded model.
    predictions, parameters, metrics : DataFrame
        The tables of the CSV files with these names.
    tables : dict of DataFrame
        Any further tables, under the names of their files without ``.csv``.
    summary : dict
        The contents of ``summary.json``.
    config : dict
        The resolved config.
    output : Path
        The folder that holds the files.

    Examples
    --------
    >>> import riskrace
    >>> riskrace.run(["model=aalen_johansen", "output=first"]).summary["rows"]
    205
    """

    model: Any = None
    predictions: "pd.DataFrame | None" = None
    parameters: "pd.DataFrame | None" = None
    metrics: "pd.DataFrame | None" = None
    tables: "dict[str, pd.DataFrame]" = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    output: Path = Path()

    def __repr__(self) -> str:
        return f"<Result in {self.output}: {self.summary.get('headline', '')}>"


@dataclass
class Job:
    """One run in progress. A task writes the defaults that it settled on back into `config`."""

    config: dict[str, Any]
    folder: OutputFolder
    notices: list[Notice]
    checkpoints: Checkpoints = NO_CHECKPOINTS
    timings: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        """Add the seconds that a block takes to the timing of a step."""
        started = time.perf_counter()
        yield
        self.timings[step] = round(self.timings.get(step, 0.0) + time.perf_counter() - started, 3)
