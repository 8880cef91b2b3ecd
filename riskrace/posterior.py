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
    others
        The fits to further imputations of the covariates, unless the model has pooled them itself. Chains
        that pass through them note each draw's in the array ``imputation``.
    """

    arrays: dict[str, np.ndarray]
    draws: int
    chains: int = 0
    approximate: bool = False
    info: dict[str, Any] = field(default_factory=dict)
    others: "tuple[Fit, ...]" = ()

    @property
    def all_arrays(self) -> dict[str, np.ndarray]:
        """Its arrays, and those of the `others` after their number and a colon."""
        return self.arrays | {
            f"{n}:{k}": x for n, one in enumerate(self.others) for k, x in one.arrays.items()
        }

    def steadied(self, draws: np.ndarray) -> np.ndarray:
        """Draws of a figure, chain after chain, less what the imputations move in all chains alike."""
        return steadied(draws, self.arrays["imputation"]) if "imputation" in self.arrays else draws


def steadied(draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Draws whose `groups` all have the same mean."""
    members = groups == np.unique(groups)[:, None]
    flat = np.asarray(draws, np.float64).reshape(len(groups), -1)
    means = members @ flat / members.sum(axis=1, keepdims=True)
    return np.asarray(flat - members.T @ means + flat.mean(axis=0)).reshape(np.shape(draws))


class Replicate(NamedTuple):
    """What a study needs of one fit: draws of the curves, an estimate in place of their mean, or both.

    `ok` is false when the fit failed in a way that an ordinary fit would have reported or repaired. `mixing`
    is the largest R-hat and the least effective size. Without it, a study judges chains by these draws.
    """

    draws: Curves | None
    point: Curves | None
    ok: Any
    mixing: tuple[Any, Any] | None = None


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
    """Log hazard ratios for a unit of each encoded feature, with posterior draws or a covariance.

    `between` is the part of that which comes from the differences between imputations.
    """

    estimate: Float[np.ndarray, "causes features"]
    draws: Float[np.ndarray, "draws causes features"] | None = None
    covariance: Float[np.ndarray, "causes features features"] | None = None
    measure: str = "hazard_ratio"
    between: Float[np.ndarray, "causes features features"] | None = None

    def of(self, changes: Float[np.ndarray, "terms features"]) -> tuple[np.ndarray, np.ndarray]:
        """The log ratio for each cause and change of the features, and its standard error."""
        estimate = self.estimate @ changes.T
        if self.draws is not None:
            return estimate, (self.draws @ changes.T).std(axis=0)
        if self.covariance is None:
            return estimate, np.full_like(estimate, np.nan)
        return estimate, np.sqrt(((changes @ self.covariance) * changes).sum(axis=-1))

    def missing_information(self, changes: Float[np.ndarray, "terms features"]) -> np.ndarray:
        """The share of each log ratio's variance that is due to the gaps."""
        if self.between is None:
            return np.zeros((len(self.estimate), len(changes)))
        return np.asarray(((changes @ self.between) * changes).sum(axis=-1) / self.of(changes)[1] ** 2)
