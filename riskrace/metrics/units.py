"""The independent units of a sample, over which every sandwich variance is summed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse


@dataclass(frozen=True)
class Units:
    """Clusters if there are any, and otherwise subjects. A row with a count stands for that many units."""

    members: Any

    @classmethod
    def of(cls, subject: np.ndarray, count: np.ndarray | None, cluster: np.ndarray | None) -> "Units":
        """The units of some rows. Subjects and clusters are numbered from 0."""
        codes, n = subject if cluster is None else cluster, len(subject)
        scale = np.ones(n) if count is None or cluster is not None else np.maximum(count, 1.0) ** -0.5
        return cls(sparse.csc_array((scale, codes, np.arange(n + 1)), shape=(codes.max(initial=0) + 1, n)))

    def __len__(self) -> int:
        return int(self.members.shape[0])

    def gather(self, influence: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "units ..."]:
        """From the influence of each whole row on an estimate, terms whose squares sum to its variance."""
        return np.asarray(self.members @ influence)

    def error(self, influence: Float[np.ndarray, "rows ..."]) -> Any:
        """The standard error of an estimate that the rows have this influence on."""
        return np.linalg.norm(self.gather(influence), axis=0)
