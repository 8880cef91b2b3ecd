"""The top of a partial likelihood."""

import numpy as np
from scipy.optimize import minimize

from riskrace.metrics.partial_likelihood import Evaluation, RiskSets

#: A standardised coefficient with a larger standard error is infinite, or has no unique value.
_UNDETERMINED = 30.0
_FARTHEST = 280.0
JITTER, _TOLERANCE, _MOST_STEPS, _MOST_HALVINGS = 1e-8, 1e-7, 60, 40


def undetermined(information: np.ndarray) -> np.ndarray:
    variances = np.diag(np.linalg.inv(information))
    return ~((variances > 0) & (variances < _UNDETERMINED**2))


def newton(sets: RiskSets, penalty: np.ndarray) -> tuple[Evaluation, np.ndarray, bool]:
    """Climb from zero, halving steps that overshoot. Give up as soon as a coefficient proves undetermined."""

    def height(at: Evaluation) -> float:
        return at.log_likelihood - penalty @ at.coefficients**2 / 2

    at = Evaluation(sets, np.zeros(len(penalty)))
    for _ in range(_MOST_STEPS):
        score, information = _derivatives(at, penalty)
        if undetermined(information).any():
            break
        step = np.linalg.solve(information, score)
        if np.abs(step).max(initial=0) < _TOLERANCE:
            return at, information, True
        for halving in range(_MOST_HALVINGS):
            tried = Evaluation(sets, at.coefficients + step / 2**halving)
            finite = tried.predictor.max() < _FARTHEST and tried.jumps.max() < np.exp(_FARTHEST)
            if finite and height(tried) > height(at) - 1e-11 * abs(height(at)):
                break
        else:
            break
        at = tried
    return at, information, False


def firths(sets: RiskSets, penalty: np.ndarray) -> tuple[Evaluation, np.ndarray, bool]:
    """As `newton`, under Jeffreys' prior (Heinze and Schemper, 2001), whose curvature BFGS must learn."""
    origin = Evaluation(sets, np.zeros(len(penalty)))
    whiten = np.linalg.inv(np.linalg.cholesky(_derivatives(origin, penalty)[1]))

    def depth(point: np.ndarray) -> tuple[float, np.ndarray]:
        score, information = _derivatives(at := Evaluation(sets, point @ whiten), penalty)
        height = at.log_likelihood + (np.linalg.slogdet(information)[1] - penalty @ at.coefficients**2) / 2
        if not np.isfinite(height):
            return np.inf, 0 * point
        return -height, -whiten @ (score + at.information_slope(np.linalg.inv(information)) / 2)

    found = minimize(depth, origin.coefficients, jac=True, method="L-BFGS-B", tol=1e-13)
    at = Evaluation(sets, found.x @ whiten)
    return at, _derivatives(at, penalty)[1], bool(np.abs(found.jac).max() < 1e-3)


def _derivatives(at: Evaluation, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    score, information = at.derivatives()
    information += np.diag(penalty + JITTER + 1e-13 * np.abs(np.diag(information)))
    return score - penalty * at.coefficients, information
