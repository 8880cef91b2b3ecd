"""Normal random effects in Cox's model, by the penalised partial likelihood (Ripatti and Palmgren, 2000).

The curvature among the levels is taken as if each held a constant share of the risk sets. It is then sparse
but for one rank, so that the cost grows with rows plus levels. The score is exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from riskrace.metrics.partial_likelihood import Evaluation, RiskSets

_FIRST_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.4, 1e-3, 5.0
_MOST_STEPS, _TOLERANCE, _QUANTILES = 200, 1e-5, 400


@dataclass(frozen=True)
class Frailty:
    """One cause's fit. `information` is that of the coefficients, with the levels integrated out."""

    at: Evaluation
    information: Float[np.ndarray, "features features"]
    effects: Float[np.ndarray, " levels"]
    errors: Float[np.ndarray, " levels"]
    #: The estimate, and then evenly spaced quantiles of the likelihood.
    spreads: Float[np.ndarray, "1+quantiles factors"]
    converged: bool

    @classmethod
    def of(
        cls,
        start: Evaluation,
        penalty: np.ndarray,
        places: Int[np.ndarray, "rows factors"],
        sizes: tuple[int, ...],
    ) -> "Frailty":
        """Climb from a fit without the levels. `places` are as in a `riskrace.cohort.Cohort`."""
        sets, (rows, factors), factor = start.sets, places.shape, np.repeat(np.arange(len(sizes)), sizes)
        members = sparse.csc_array(
            (np.ones(places.size), places.ravel(), np.arange(rows + 1) * factors), (sum(sizes) + 1, rows)
        )[:-1].tocsr()
        observed, ones = members[:, sets.events] @ sets.weight[sets.events], np.ones(len(sets.times))
        at, effects, spreads = start, np.zeros(sum(sizes)), np.full(factors, _FIRST_SPREAD)

        def moved(step: np.ndarray, along: np.ndarray) -> tuple[Evaluation, float]:
            own: RiskSets = replace(sets, offset=sets.offset + (effects + along) @ members)
            found = Evaluation(own, at.coefficients + step)
            return found, found.log_likelihood - penalty @ found.coefficients**2 / 2 - np.square(
                (effects + along) / spreads[factor]
            ).sum() / 2

        for _ in range(_MOST_STEPS):
            expected, (score, information) = at.expected(), at.derivatives()
            own, prior = members @ expected, spreads[factor] ** -2
            solve = splu(
                (members @ sparse.diags_array(expected) @ members.T + sparse.diags_array(prior)).tocsc()
            ).solve
            cross, shared = -(members @ at.pulls(ones)), solve(own)
            rest = max(expected.sum() - own @ shared, 1e-12)
            right = np.c_[observed - own - prior * effects, cross]
            solved = solve(right) + np.outer(shared, shared @ right) / rest
            information += np.diag(penalty + 1e-8) - cross.T @ solved[:, 1:]
            step = np.linalg.solve(information, score - penalty * at.coefficients - cross.T @ solved[:, 0])
            along, height = solved[:, 0] - solved[:, 1:] @ step, moved(0 * step, 0 * effects)[1]
            variances = _diagonal(solve, own + prior, factors) + shared**2 / rest
            with np.errstate(all="ignore"):
                while (
                    not (tried := moved(step, along))[1] >= height - 1e-10 * abs(height)
                    and np.abs(along).max() > 1e-12
                ):
                    step, along = step / 2, along / 2
            at, effects, before = tried[0], effects + along, spreads
            # Fellner and Schall's step towards the top of the Laplace approximation, as coxme's is.
            told = np.bincount(factor, (1 - variances * prior).clip(1e-12))
            spreads = np.sqrt(np.bincount(factor, effects**2) / told).clip(_LEAST_SPREAD, _MOST_SPREAD)
            if (
                converged := max(np.abs(np.r_[step, along]).max(), np.abs(spreads - before).max() / 10)
                < _TOLERANCE
            ):
                break
        likely = [_likely(effects[factor == k], own[factor == k], spreads[k]) for k in range(factors)]
        return cls(at, information, effects, np.sqrt(variances), np.c_[spreads, likely].T, bool(converged))


def _diagonal(solve: Callable[[np.ndarray], np.ndarray], own: np.ndarray, factors: int) -> np.ndarray:
    """Of the inverse of the levels' curvature, whose own diagonal is all that one factor has."""
    if factors == 1:
        return 1 / own
    blocks = np.array_split(np.arange(len(own)), -(-len(own) // 256))
    return np.concatenate(
        [solve(1.0 * (np.arange(len(own))[:, None] == block))[block].diagonal() for block in blocks]
    )


def _likely(effects: np.ndarray, expected: np.ndarray, spread: float) -> np.ndarray:
    """Quantiles of a spread under a flat prior, with each level's own estimate taken as normal."""
    seen = expected > 1e-9
    noise = 1 / expected[seen]
    alone, grid = effects[seen] * (1 + noise / spread**2), np.linspace(0, 1, 400) ** 2 * (3 * spread + 1.5)
    logs = np.array([-(np.log(noise + one**2) + alone**2 / (noise + one**2)).sum() / 2 for one in grid])
    chances = np.cumsum(np.exp(logs - logs.max()) * np.gradient(grid))
    return np.asarray(np.interp(np.arange(0.5, _QUANTILES) / _QUANTILES, chances / chances[-1], grid))


def level_arrays(fits: Sequence[Frailty | None], sizes: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What `riskrace.prediction.levels.Pooled` reads. A cause without events has no fit."""
    none = np.zeros(sum(sizes))
    return {
        "level_effects": np.array([[one.effects if one else none for one in fits]]),
        "level_errors": np.array([one.errors if one else none for one in fits]),
        "level_spreads": np.stack(
            [one.spreads if one else np.zeros((1 + _QUANTILES, len(sizes))) for one in fits], 1
        ),
    }
