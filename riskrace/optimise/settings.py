"""The optimiser's settings, and their defaults for a table of any size."""

import math
from dataclasses import dataclass, fields
from typing import Any

from riskrace.errors import InputError, check_choice, check_flag, check_integer, check_number
from riskrace.optimise.steps import Optimiser
from riskrace.runtime.devices import on_cpu

SELECTIONS = ("auto", "validation", "bic", "aic", "none")

#: From this many rows on, some are held out to say when to stop.
_VALIDATED_ROWS = 5_000
MOST_HELD_OUT = 1 << 16
_LEAST_BATCHES = 5


@dataclass(frozen=True)
class Settings:
    """The keys of ``inference=map`` that any model shares, with no blanks."""

    batch_size: int
    learning_rate: float
    max_steps: int
    restarts: int = 1
    select: str = "none"
    optimiser: Any = "adam"

    @staticmethod
    def check(owner: Any) -> None:
        """Refuse wrong values among an estimator's attributes that are keys of ``inference=map``."""
        for name, most in (
            ("batch_size", 1 << 22),
            ("max_steps", 2**31 - 1),
            ("restarts", 1000),
            ("particles", 10_000),
        ):
            if getattr(owner, name, None) is not None:
                check_integer(f"inference.{name}", getattr(owner, name), 1, most)
        if owner.learning_rate is not None:
            check_number("inference.learning_rate", owner.learning_rate)
        if owner.inference == "map":
            Optimiser.of(owner.optimiser)
        check_flag("warm_start", getattr(owner, "warm_start", False))
        check_choice("inference.gradient", owner.gradient, ("exact", "score"))
        check_choice("inference.proposal", owner.proposal, ("conditional", "prior"))
        if owner.laplace is not None:
            check_flag("inference.laplace", owner.laplace)
        check_choice("inference.select", getattr(owner, "select", "auto"), SELECTIONS)

    @classmethod
    def of(cls, owner: Any, n_rows: int, row_cost: float = 1.0) -> "Settings":
        """An estimator's attributes of these names, with defaults for those that are None.

        Batches are up to 8 times smaller if a row's likelihood costs `row_cost` times the usual. On an
        accelerator, where a step's launch costs more than its rows, they are larger.
        """
        given = {field.name: getattr(owner, field.name) for field in fields(cls)}
        if given["select"] == "auto":
            given["select"] = "validation" if n_rows >= _VALIDATED_ROWS else "bic"
        doublings = min(max(round(math.log2(2 * math.sqrt(n_rows))), 10 if on_cpu() else 13), 14)
        size = given["batch_size"] or 1 << (doublings - min(int(math.log2(row_cost)), 3))
        if given["select"] == "validation" or n_rows >= _VALIDATED_ROWS:
            if n_rows < 10 * _LEAST_BATCHES:
                raise InputError(f"{n_rows} rows are too few to hold some out. Use inference.select=bic.")
            size = min(size, -(-n_rows // _LEAST_BATCHES))
        defaults = {"learning_rate": 0.03, "max_steps": 100_000 + 20 * (n_rows // size), "restarts": 4}
        chosen = {name: value for name, value in given.items() if value is not None}
        return cls(**{**defaults, **chosen, "batch_size": size})

    def on_record(self) -> dict[str, Any]:
        """Those that a config can hold."""
        return {name: value for name, value in vars(self).items() if name != "optimiser"}

    def held_out(self, n_rows: int, n_batches: int) -> int:
        """How many batches validate: about a tenth, within a limit that keeps their evaluation cheap."""
        if n_batches < 2 or (self.select != "validation" and n_rows < _VALIDATED_ROWS):
            return 0
        return max(min(round(n_batches / 10), MOST_HELD_OUT * n_batches // n_rows), 1)
