# A Cox model for the hazard of each cause, with Efron's rule for ties.
defaults:
  - override /inference@_global_.inference: none

name: cox
_target_: riskrace.baselines.CauseSpecificCox
draws: 500  # from the sampling law of the estimates, for the bands; 0 for none
keep_rows: false  # true saves every step of the baseline, which gives the covariates away
