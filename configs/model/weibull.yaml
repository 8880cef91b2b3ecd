# Weibull proportional hazards for each cause, by maximum likelihood.
defaults:
  - override /inference@_global_.inference: laplace

name: weibull
_target_: gp.WeibullHazards
standardise: false  # true logs skewed covariates and caps outliers
