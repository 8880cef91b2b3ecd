"""The random effects of pooled levels, as every model stores them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from riskrace.data.design.covariates import NO_EFFECT, Levels
from riskrace.data.design.imputer import VARIANTS
from riskrace.data.design.terms import Terms
from riskrace.posterior import Parameter

_QUANTILES = ndtri(np.arange(0.5, VARIANTS) / VARIANTS)
#: No effect, and then those of a new level, in spreads.
_NEW = np.r_[0, _QUANTILES / _QUANTILES.std()]
#: The errors of all levels are laid along so many axes, with random signs.
AXES = 16


class Pooled(NamedTuple):
    """Each level's effect on the log hazard, and each factor's spread.

    A sampler has a row of both for each draw. An optimiser has one row of `effects`, with their `errors`, and
    the quantiles of the spreads after their estimate.
    """

    factors: Sequence[Levels]
    effects: Float[np.ndarray, "draws causes levels"]
    spreads: Float[np.ndarray, "draws causes factors"]
    errors: Float[np.ndarray, "causes levels"] | None

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], terms: Terms) -> "Pooled | None":
        if "level_effects" not in arrays:
            return None
        return cls(
            terms.factors, arrays["level_effects"], arrays["level_spreads"], arrays.get("level_errors")
        )

    def lifts(
        self, groups: Int[np.ndarray, "rows factors"], draws: np.ndarray | None
    ) -> Float[np.ndarray, "draws causes rows"]:
        """What its groups add to each row's log hazard, under some draws or with None the estimate."""
        own = np.zeros(1, int) if draws is None or self.errors is not None else draws
        found = np.zeros((1 if draws is None else len(draws), self.effects.shape[1], len(groups)))
        for factor, (level, place) in enumerate(zip(groups.T, self._places(groups).T, strict=True)):
            new = (
                self.spreads[own, :, factor, None]
                * _NEW[(NO_EFFECT - level).clip(0) % len(_NEW) * (level >= -len(_NEW))]
            )
            found += np.where(level >= 0, self.effects[own[:, None], :, place].transpose(0, 2, 1), new)
        if draws is not None and self.errors is not None:
            normals = np.random.default_rng(0).standard_normal((draws.max() + 1, AXES))[draws]
            found += np.einsum("da,rja->djr", normals, self.axes(groups))
        return found

    def axes(self, groups: Int[np.ndarray, "rows factors"]) -> Float[np.ndarray, "rows causes axes"]:
        """A root of the errors of the `lifts`: exact for each row, and on average uncorrelated."""
        assert self.errors is not None
        places = self._places(groups)
        bits = (places[..., None].astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) >> np.arange(
            40, 40 + AXES, dtype=np.uint64
        )
        signs = ((bits & np.uint64(1)) * 2.0 - 1) * (groups >= 0)[..., None] / AXES**0.5
        return np.asarray(np.einsum("jrf,rfa->rja", self.errors[:, places], signs))

    def parameters(self, causes: Sequence[Any], sampled: bool) -> list[Parameter]:
        return [
            Parameter(
                f"sd[{one.column}][{cause}]",
                self.spreads[1 - sampled :, j, k],
                None if sampled else float(self.spreads[0, j, k]),
            )
            for j, cause in enumerate(causes)
            for k, one in enumerate(self.factors)
        ]

    def _places(self, groups: np.ndarray) -> np.ndarray:
        return np.asarray(groups.clip(0) + np.cumsum([0, *(len(one.levels) for one in self.factors)])[:-1])
