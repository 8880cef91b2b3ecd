"""The chance of each arm given the confounders, and how alike the arms are once it is allowed for."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag
from scipy.special import softmax

from riskrace.metrics.partial_likelihood import gram

#: The prior precision of a coefficient for one deviation, which keeps it finite under separation.
_RIDGE = 0.01
_MOST_STEPS = 50
#: Overlap is poor if for this share of the subjects some arm is this much rarer than in the cohort.
_POOR_SHARE, _RARER = 0.1, 0.02


@dataclass(frozen=True)
class Propensity:
    """A multinomial logistic regression of the arm. `weight` sums to one."""

    arm: Int[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    design: Float[np.ndarray, "rows terms"]
    chances: Float[np.ndarray, "rows arms"]
    information: np.ndarray

    @classmethod
    def of(
        cls, arm: np.ndarray, confounders: np.ndarray, weight: np.ndarray, subjects: float
    ) -> "Propensity":
        spread = np.where(confounders.std(axis=0) > 0, confounders.std(axis=0), 1)
        design, arms = np.c_[np.ones(len(arm)), (confounders - weight @ confounders) / spread], arm.max() + 1
        own, coefficients = arm[:, None] == np.arange(1, arms), np.zeros((arms - 1, design.shape[1]))
        prior = block_diag(*[np.eye(design.shape[1]) * _RIDGE / subjects] * (arms - 1))
        for _ in range(_MOST_STEPS):
            chances = softmax(np.pad(design @ coefficients.T, ((0, 0), (1, 0))), axis=1)
            pairs = [
                [gram(design, weight * a * ((j == k) - b)) for k, b in enumerate(chances.T[1:])]
                for j, a in enumerate(chances.T[1:])
            ]
            information = np.block(pairs) + prior
            score = (((own - chances[:, 1:]).T * weight) @ design).ravel() - prior @ coefficients.ravel()
            step = np.linalg.solve(information, score).reshape(coefficients.shape)
            coefficients += step / max(np.abs(design @ step.T).max() / 4, 1)
            if np.abs(step).max() < 1e-9:
                break
        return cls(arm, weight, design, chances, information)

    def inverse(self, arm: int) -> Float[np.ndarray, " rows"]:
        """One over the chance of an arm for those in it, and 0 for the others."""
        return np.asarray((self.arm == arm) / np.maximum(self.chances[:, arm], 1e-12))

    def influence(self, terms: Float[np.ndarray, "rows figures"]) -> Float[np.ndarray, "rows figures"]:
        """How estimating the chances moves sums of `terms`, each with the `inverse` of its own arm."""
        away = (self.arm[:, None] == np.arange(1, self.chances.shape[1])) - self.chances[:, 1:]
        scores = (away[:, :, None] * self.design[:, None]).reshape(len(away), -1)
        return np.asarray(
            -self.weight[:, None] * (scores @ np.linalg.solve(self.information, scores.T @ terms))
        )

    @property
    def beyond_overlap(self) -> float:
        """The share of the subjects whom some arm hardly ever gets, if that is too many, and otherwise 0."""
        share = float(self.weight @ (self.chances < _RARER * (self.weight @ self.chances)).any(axis=1))
        return share * (share > _POOR_SHARE)


def standardised_difference(
    values: np.ndarray, arm: np.ndarray, weight: np.ndarray, scale: np.ndarray
) -> float:
    """The largest gap of an arm's mean from the first's under `weight`, in deviations under `scale`."""
    known = np.isfinite(values) & (arm >= 0)
    values, arm = values[known], arm[known]

    def means(numbers: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(arm, numbers * weight[known]) / np.bincount(arm, weight[known]))

    if len(np.unique(arm)) < 2:
        return np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        variances, centres = means((values - means(values, scale)[arm]) ** 2, scale), means(values, weight)
        gaps = np.nan_to_num(
            (centres - centres[0]) / np.sqrt((variances + variances[0]) / 2),
            nan=0,
            posinf=np.inf,
            neginf=-np.inf,
        )
    return float(gaps[np.abs(gaps).argmax()])
