# The Aalen-Johansen estimator: the same curves for everyone, whatever their covariates.
defaults:
  - override /inference@_global_.inference: none

name: aalen_johansen
_target_: riskrace.baselines.AalenJohansen
draws: 1000  # of the Bayesian bootstrap, for the bands; 0 for none
