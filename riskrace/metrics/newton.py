"""The top of a partial likelihood."""

import numpy as np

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
        score, information = at.derivatives()
        information += np.diag(penalty + JITTER + 1e-13 * np.abs(np.diag(information)))
        if undetermined(information).any():
            break
        step = np.linalg.solve(information, score - penalty * at.coefficients)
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
