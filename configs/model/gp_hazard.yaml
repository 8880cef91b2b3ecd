# A Weibull baseline hazard times the exponential of a Gaussian process, for each cause.
defaults:
  - override /inference@_global_.inference: laplace

name: gp_hazard
_target_: gp.GPHazard
kernel: squared_exponential  # or matern32, matern52
inducing: auto  # or exact, or the number of inducing points
strict: true  # refuse a fit that misses the cohort's incidence
standardise: true  # log skewed covariates and cap outliers
keep_rows: false  # true saves the process on its training rows, and not on synthetic points
