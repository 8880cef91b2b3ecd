"""From a fit to predictions: what every estimator shares."""

from riskrace.estimator.survival import SurvivalEstimator

__all__ = ["SurvivalEstimator"]
