"""The classical estimators, to set the Bayesian models beside."""

from riskrace.baselines.nonparametric import AalenJohansen, aalen_johansen, aalen_johansen_se

__all__ = ["AalenJohansen", "aalen_johansen", "aalen_johansen_se"]
