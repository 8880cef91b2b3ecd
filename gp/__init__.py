"""Gaussian-process survival models (Barrett and Coolen, 2014), and their Weibull baseline."""

from gp.estimator import GPHazard, GPSurvival
from gp.weibull import WeibullHazards

__all__ = ["GPHazard", "GPSurvival", "WeibullHazards"]
