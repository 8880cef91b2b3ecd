"""What a fit leaves behind."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from riskrace.curves import Curves


@dataclass(frozen=True)
class Fit:
    """Everything that a model needs to predict, in a form that can be stored without pickle.

    Attributes
    ----------
    arrays
        Numeric arrays under names of the model's choosing.
    draws
        How many posterior draws of the curves the model can give; 0 for a point estimate.
    chains
        The number of Markov chains that the draws came from, one chain after another; 0 without MCMC.
    approximate
        Whether the draws come from an approximation of the posterior.
    info
        JSON-able facts about the fit. An optimiser sets ``converged``.
    """

    arrays: dict[str, np.ndarray]
    draws: int
    chains: int = 0
    approximate: bool = False
    info: dict[str, Any] = field(default_factory=dict)


class Replicate(NamedTuple):
    """What a study needs of one fit: draws of the curves, an estimate in place of their mean, or both.

    `ok` is false when the fit failed in a way that an ordinary fit would have reported or repaired.
    """

    draws: Curves | None
    point: Curves | None
    ok: Any


@dataclass(frozen=True)
class Parameter:
    """One scalar on the user's scale: its `draws`, or an `estimate` with an optional `sd`.

    With `log_scale`, `sd` belongs to the logarithm of the estimate. A parameter is `monitored` when it is
    identifiable, so that its R-hat says something about convergence. An `sd` that is the scatter of
    a few effective `units` gives a wider interval, or none.
    """

    name: str
    draws: np.ndarray | None = None
    estimate: float | None = None
    sd: float | None = None
    log_scale: bool = False
    monitored: bool = True
    units: float = np.inf


class Coefficients(NamedTuple):
    """Log hazard ratios for a unit of each encoded feature, with posterior draws or a covariance."""

    estimate: Float[np.ndarray, "causes features"]
    draws: Float[np.ndarray, "draws causes features"] | None = None
    covariance: Float[np.ndarray, "causes features features"] | None = None
    measure: str = "hazard_ratio"

    def of(self, changes: Float[np.ndarray, "terms features"]) -> tuple[np.ndarray, np.ndarray]:
        """The log ratio for each cause and change of the features, and its standard error."""
        estimate = self.estimate @ changes.T
        if self.draws is not None:
            return estimate, (self.draws @ changes.T).std(axis=0)
        if self.covariance is None:
            return estimate, np.full_like(estimate, np.nan)
        return estimate, np.sqrt(((changes @ self.covariance) * changes).sum(axis=-1))
