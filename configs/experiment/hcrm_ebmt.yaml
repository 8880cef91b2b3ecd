# @package _global_
# The transplant analysis of Del Sole, Lijoi and Prünster (2026), section 7.3, with their priors.
# The data, `center` in the R package crrSC, are not bundled: set data.path, or the folder RISKRACE_DATA.
defaults:
  - override /model: hcrm

data:
  path: ${oc.env:RISKRACE_DATA,../shared/data}/ebmt.csv
  covariates: [source]

model:
  kernel: ornstein_uhlenbeck
  coefficients: shared
  priors: paper
  sampler: marginal
  standardise: false
  capacity: 32

inference:  # 100,000 sweeps after warm-up in all: five times the paper's, as kappa mixes slowly
  warmup: 1000
  draws: 250
  chains: 4
  thin: 100
