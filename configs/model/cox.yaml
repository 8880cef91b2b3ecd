# A Cox model for the hazard of each cause.
defaults:
  - override /inference@_global_.inference: none

name: cox
_target_: riskrace.baselines.CauseSpecificCox
ties: efron  # or breslow, the default of SAS and Stata
draws: 500  # from the sampling law of the estimates, for the bands; 0 for none
keep_rows: false  # true saves every step of the baseline, which gives the covariates away
firth: true  # Firth's correction, where a cause has under two events for each of ten or more coefficients
