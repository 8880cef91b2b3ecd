# Weibull proportional hazards for each cause, by maximum likelihood.
defaults:
  - override /inference@_global_.inference: laplace

name: weibull
_target_: gp.WeibullHazards
standardise: false  # true logs skewed covariates and caps outliers
firth: true  # Firth's correction, where a cause has under two events for each of ten or more coefficients
