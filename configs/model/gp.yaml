# Gaussian-process accelerated failure times (Barrett and Coolen, 2014).
defaults:
  - override /inference@_global_.inference: laplace

name: gp
_target_: gp.GPSurvival
kernel: squared_exponential  # or matern32, matern52
noise: learnt  # its skew, or normal as in the paper
warp: learnt  # or fixed, nearly linear as in the paper, or gamma in the unit of time
dependent: true  # the causes' functions share a component
per_cause: true  # false ties the causes' means, noise, warps and amplitudes, as in the paper
inducing: auto  # or exact, or the number of inducing points
standardise: true  # log skewed covariates and cap outliers
keep_rows: false  # true saves the process on its training rows, and not on synthetic points
