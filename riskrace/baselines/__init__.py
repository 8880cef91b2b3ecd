"""The classical estimators, to set the Bayesian models beside."""

from riskrace.baselines.nonparametric import AalenJohansen, aalen_johansen, aalen_johansen_se
from riskrace.baselines.proportional import CauseSpecificCox, FineGray

__all__ = ["AalenJohansen", "CauseSpecificCox", "FineGray", "aalen_johansen", "aalen_johansen_se"]
