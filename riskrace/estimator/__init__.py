"""scikit-learn's face of every model: its settings, its fit and its storage."""

from riskrace.estimator.survival import SurvivalEstimator
from riskrace.prediction.predictor import Predictor

__all__ = ["Predictor", "SurvivalEstimator"]
