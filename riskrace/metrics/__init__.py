"""Scores of predicted risks against censored outcomes.

Each takes ``(y, predictions, times)``, where `predictions` is what ``predict_cumulative_incidence`` returns,
or another program's risks of one ``cause``.
The names in ``__all__`` are the public interface.
"""

from riskrace.metrics.calibration import calibration_curve
from riskrace.metrics.scores import auc, brier_score, concordance_index, integrated_brier_score, ipa
from riskrace.metrics.validation import net_benefit, validate

__all__ = [
    "auc",
    "brier_score",
    "calibration_curve",
    "concordance_index",
    "integrated_brier_score",
    "ipa",
    "net_benefit",
    "validate",
]
