"""The fits of all causes to one sample, and the joint law of their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from riskrace.baselines.frailty import Frailty, level_arrays
from riskrace.baselines.pooling import pooled_law
from riskrace.baselines.regression import Regression, Sample
from riskrace.cohort import CENSORED
from riskrace.metrics.partial_likelihood import Evaluation
from riskrace.posterior import Coefficients
from riskrace.prediction.coding import Coding
from riskrace.prediction.imputed import pooled_coefficients


class Grid(NamedTuple):
    """The event times of all causes, and the numbers of them that end each cell."""

    times: Float[np.ndarray, " steps"]
    knots: Int[np.ndarray, " cells+1"]


@dataclass(frozen=True)
class Estimate:
    """Coefficients and baselines, per unit of each feature. A cause without events has NaN and no jumps.

    Attributes
    ----------
    null
        The jumps without covariates.
    axes
        A root of the covariance of the errors. Each cause has those of its coefficients and then, with these
        held, those of the log of its rise in each cell.
    drift
        How those logs move with the coefficients.
    levels
        The arrays of any random effects.
    between
        The part of `covariance` that lies between imputations. The last axes are theirs, one for each.
    """

    grid: Grid
    coefficients: Float[np.ndarray, "causes features"]
    covariance: Float[np.ndarray, "causes features features"]
    jumps: Float[np.ndarray, "causes steps"]
    null: Float[np.ndarray, "causes steps"]
    axes: Float[np.ndarray, "axes causes features+cells"]
    drift: Float[np.ndarray, "causes cells features"]
    tests: Float[np.ndarray, "causes terms 2"]
    undetermined: Bool[np.ndarray, "causes features"]
    converged: bool
    log_likelihood: Float[np.ndarray, " causes"]
    levels: dict[str, np.ndarray]
    between: Float[np.ndarray, "causes features features"] | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        grid: Grid,
        terms: Sequence[np.ndarray],
        coding: Coding,
        subdistribution: bool,
        firth: Bool[np.ndarray, " causes"],
    ) -> "Estimate":
        """Fit each cause. `terms` lists the features of each test of proportionality."""
        causes, p, cells = len(coding.causes), len(sample.scale), len(grid.knots) - 1
        estimate, covariance = np.full((causes, p), np.nan), np.full((causes, p, p), np.nan)
        (jumps, null), tests = np.zeros((2, causes, len(grid.times))), np.zeros((causes, len(terms), 2))
        drift, events, loose = (
            np.zeros((causes, cells, p)),
            np.zeros((causes, cells)),
            np.zeros((causes, p), bool),
        )
        joint, converged = np.zeros((causes, p + cells, causes, p + cells)), True
        influence = np.zeros((len(sample.units) * sample.robust, causes, p + cells))
        heights, frailties = np.full(causes, np.nan), list[Frailty | None]([None] * causes)
        for j in np.unique(sample.cause[sample.cause != CENSORED]) - 1:
            fit = Regression.of(sample, j + 1, subdistribution=subdistribution, firth=firth[j])
            sets, converged = fit.at.sets, converged and fit.converged
            heights[j], frailties[j] = fit.at.log_likelihood, fit.frailty
            cell = np.searchsorted(grid.knots, (own := np.searchsorted(grid.times, sets.times)) + 1) - 1
            estimate[j], jumps[j, own], tests[j] = (
                fit.at.coefficients,
                fit.at.jumps,
                fit.proportionality(terms),
            )
            # A sandwich cannot see the error of a ratio that a subject or two decide.
            unseen = np.diag(np.linalg.inv(fit.information) - fit.covariance).clip(0) * coding.evidence.thin
            covariance[j], loose[j] = fit.covariance + np.diag(unseen), fit.penalty > 0
            null[j, own], drift[j] = (
                Evaluation(replace(sets, offset=0.0), np.zeros(p)).jumps,
                fit.drift(cell, cells),
            )
            events[j] = np.bincount(cell[sets.event_step], sample.count[sets.events], cells)
            if sample.robust:
                influence[:, j] = fit.influence(cell, cells)
            else:
                joint[j, p:, j, p:] = np.diag(fit.noise(cell, cells))
        joint += np.tensordot(influence, influence, (0, 0))
        for j, own in enumerate(np.nan_to_num(covariance)):
            joint[j, :p, j, :p] = own
        law, drift = pooled_law(joint.reshape(causes * (p + cells), -1), drift, events)
        blocks = [law] if sample.robust else [law.reshape(joint.shape)[j, :, j] for j in range(causes)]
        axes = (
            block_diag(*map(_root, blocks)).reshape(-1, causes, p + cells) / np.r_[sample.scale, [1] * cells]
        )
        covariance /= np.outer(sample.scale, sample.scale)
        rest = (
            tests,
            loose,
            converged,
            heights,
            level_arrays(frailties, sample.levels) if sample.levels else {},
        )
        return cls(grid, estimate / sample.scale, covariance, jumps, null, axes, drift * sample.scale, *rest)

    @classmethod
    def pooled(cls, each: Sequence["Estimate"]) -> "Estimate":
        """The estimates of several imputations as one, by Rubin's rules. A test is the median one."""
        if (count := len(each)) == 1:
            return each[0]
        first = each[0]
        mean: dict[str, Any] = {
            name: sum(vars(one)[name] for one in each) / count
            for name in ("jumps", "drift", "log_likelihood")
        }
        ratios = pooled_coefficients([Coefficients(one.coefficients, None, one.covariance) for one in each])
        slopes = np.nan_to_num([one.coefficients for one in each])
        rises = np.log([np.add.reduceat(one.jumps, first.grid.knots[:-1], axis=1) + 1e-300 for one in each])
        moves = np.concatenate([slopes, rises - np.einsum("mjp,jcp->mjc", slopes, mean["drift"])], axis=2)
        moves = (moves - moves.mean(axis=0)) * np.sqrt((count + 1) / (count * (count - 1)))
        flat = [one.axes.reshape(len(one.axes), -1) for one in each]
        within = _root(np.divide(sum(axes.T @ axes for axes in flat), count)).reshape(
            -1, *first.axes.shape[1:]
        )
        return replace(
            first,
            **mean,
            coefficients=ratios.estimate,
            covariance=np.asarray(ratios.covariance),
            between=ratios.between,
            axes=np.concatenate([within, moves]),
            tests=np.median([one.tests for one in each], axis=0),
            undetermined=np.any([one.undetermined for one in each], axis=0),
            levels={name: np.mean([one.levels[name] for one in each], axis=0) for name in first.levels},
            converged=all(one.converged for one in each),
        )

    def as_product_limit(
        self,
        steps: np.ndarray,
        hazards: np.ndarray,
        parts: np.ndarray,
        starts: np.ndarray,
        subdistribution: bool,
    ) -> "Estimate":
        """With the jumps at some `steps` scaled so that without covariates they give Aalen-Johansen's risks.

        Rules for ties treat each cause as if it came first, which loses risk where many tie. Strata
        begin at the steps `starts`.
        """
        total = hazards.sum(axis=0)
        if subdistribution:
            wanted = np.hstack(
                [_subdistribution_jumps(own) for own in np.split(hazards, starts, axis=1) if own.size]
            )
        else:
            wanted = parts * (1 - np.maximum(1 - total, 0) ** (1 / parts)) * hazards / total
        factor = np.where(steps & (self.null > 0), wanted / np.maximum(self.null, 1e-300), 1)
        return replace(self, jumps=self.jumps * factor, null=self.null * factor)

    def errors(self, rng: np.random.Generator, draws: int) -> dict[str, np.ndarray]:
        """The arrays behind the bands, and some draws: normal coefficients, and lognormal rises."""
        half, p = rng.standard_normal((-(-draws // 2), len(self.axes))), self.coefficients.shape[1]
        moves = np.tensordot(
            np.concatenate([half, -half])[rng.permutation(2 * len(half))[:draws]], self.axes, 1
        )
        variances = np.maximum(np.square(self.axes[..., p:]).sum(axis=0), 1e-30)
        logs = moves[..., p:] * np.sqrt(np.log1p(variances) / variances) - np.log1p(variances) / 2
        logs += np.einsum("sjp,jcp->sjc", moves[..., :p], self.drift)
        rises = np.add.reduceat(self.jumps, self.grid.knots[:-1], axis=1) * np.exp(logs.clip(-30, 30))
        drawn = {
            "coefficient_draws": np.nan_to_num(self.coefficients) + moves[..., :p],
            "rise_draws": np.minimum(rises, 1e20).astype(np.float32),
        }
        return (
            drawn | {"axes": self.axes.reshape(len(self.axes), -1), "drift": self.drift} if draws else drawn
        )


def _subdistribution_jumps(hazards: Float[np.ndarray, "causes steps"]) -> np.ndarray:
    risks = np.cumsum(hazards * np.cumprod(np.append(1, 1 - hazards.sum(axis=0)[:-1])), axis=1)
    return np.diff(-np.log(np.maximum(1 - risks, 1e-9)), prepend=0)


def _root(covariance: np.ndarray) -> Float[np.ndarray, "axes errors"]:
    """A root without its idle axes, which has the variances exactly even if rounding left it indefinite."""
    spread = np.sqrt(np.diag(covariance))
    scale = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12]
    return np.asarray(root * (spread / np.maximum(np.linalg.norm(root, axis=0), 1e-30)))
