# @package _global_
# The melanoma analysis of Del Sole, Lijoi and Prünster (2026), section S6, with their priors.
defaults:
  - override /model: hcrm

data:
  name: melanoma
  covariates: [sex]

model:
  kernel: ornstein_uhlenbeck
  coefficients: shared
  priors: paper
  sampler: marginal
  standardise: false

inference:  # 20,000 sweeps after warm-up in all, as in the paper
  warmup: 1000
  draws: 250
  chains: 4
  thin: 20
