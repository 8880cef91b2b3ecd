"""Rows as a model sees them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix of features and, where terms give them, each row's stratum, offset and groups.

    `gaps` marks the covariates that are yet to be imputed, if any are. The matrix has a typical value there.
    """

    matrix: Float[np.ndarray, "rows features"]
    stratum: Int[np.ndarray, " rows"] | None = None
    offset: Float[np.ndarray, " rows"] | None = None
    groups: Int[np.ndarray, "rows factors"] | None = None
    gaps: Bool[np.ndarray, "rows columns"] | None = None

    @classmethod
    def joined(cls, designs: Sequence["Design"]) -> "Design":
        """The rows of one design after another."""
        if len(designs) == 1:
            return designs[0]
        return cls(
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

    def __getitem__(self, rows: Any) -> "Design":
        return Design(**{name: part[rows] for name, part in self.parts.items()})
