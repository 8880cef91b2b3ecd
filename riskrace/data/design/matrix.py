"""Rows as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, eq=False)
class Design:
    """The encoded variables of some rows, from which a formula makes the `Expanded` design.

    `gaps` marks the covariates that are yet to be imputed, if any are. The matrix has a typical value there.
    """

    matrix: Float[np.ndarray, "rows features"]
    gaps: Bool[np.ndarray, "rows columns"] | None = None

    @staticmethod
    def joined(designs: Sequence["Design"]) -> "Design":
        """The rows of one design after another."""
        if len(designs) == 1:
            return designs[0]
        return type(designs[0])(
            **{name: np.concatenate([vars(one)[name] for one in designs]) for name in designs[0].parts}
        )

    @property
    def parts(self) -> dict[str, np.ndarray]:
        """The arrays that it has, by name."""
        return {name: part for name, part in vars(self).items() if part is not None}

    @property
    def keys(self) -> Float[np.ndarray, "rows values"]:
        """All that is known of each row. Two rows may merge only if these agree."""
        return self.matrix if len(self.parts) == 1 else np.column_stack(list(self.parts.values()))

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: part[rows] for name, part in self.parts.items()})


@dataclass(frozen=True, eq=False)
class Expanded(Design):
    """A model's own features and, where its terms give them, each row's stratum, offset and groups."""

    stratum: Int[np.ndarray, " rows"] | None = None
    offset: Float[np.ndarray, " rows"] | None = None
    groups: Int[np.ndarray, "rows factors"] | None = None

    @classmethod
    def of(cls, cohort: Any) -> "Expanded":
        """The rows of a `riskrace.cohort.Cohort`."""
        parts = {name: getattr(cohort, name) for name in ("stratum", "offset", "groups")}
        own: dict[str, Any] = {name: np.asarray(part) for name, part in parts.items() if part is not None}
        return cls(np.asarray(cohort.design, np.float64), **own)
