"""Random effects under an optimiser. A joint mode has no spread, so that comes from Cox's model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from riskrace.baselines.frailty import level_arrays
from riskrace.baselines.regression import Regression, Sample
from riskrace.cohort import Cohort
from riskrace.data.design.covariates import Levels

#: A sample may miss a small spread that all rows show.
_LEAST_SPREAD = 0.05


class Spreads(NamedTuple):
    """The spreads as a fit stores them, each level's own, and its events if it had no effect."""

    stored: Float[np.ndarray, "1+quantiles causes factors"]
    of_levels: Float[np.ndarray, "causes levels"]
    expected: Float[np.ndarray, "causes levels"]

    @classmethod
    def of(cls, sample: Cohort, factors: Sequence[Levels]) -> "Spreads | None":
        """An event in an interval is put at its middle, and one of unknown cause or time is censored."""
        if not factors:
            return None
        rows = jax.device_get(sample)
        ended = np.isfinite(rows.upper)
        rows = replace(
            rows, time=np.where(ended, (rows.time + rows.upper) / 2, rows.time), cause=rows.cause * ended
        )
        plain = Sample.of(rows := rows.take(rows.time > rows.entry), efron=False)
        events = np.array([(plain.cause == j + 1) @ plain.weight for j in range(rows.n_causes)])
        fits = [
            Regression.of(plain, j + 1, subdistribution=False).frailty if own else None
            for j, own in enumerate(events)
        ]
        stored = level_arrays(fits, rows.levels)["level_spreads"]
        each = np.repeat(stored[0].clip(_LEAST_SPREAD), rows.levels, axis=1)
        sizes = np.concatenate([one.sizes for one in factors])
        return cls(stored, each, np.outer(events / plain.weight.sum(), sizes))

    def arrays(self, effects: Float[np.ndarray, "causes levels"]) -> dict[str, np.ndarray]:
        """What `riskrace.prediction.levels.Pooled` reads."""
        ratios = np.exp(effects) / np.exp(effects).mean(axis=1, keepdims=True)
        errors = (self.expected * ratios + self.of_levels**-2) ** -0.5
        return {"level_effects": effects[None], "level_errors": errors, "level_spreads": self.stored}
