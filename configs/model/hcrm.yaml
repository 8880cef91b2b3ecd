# Mixture hazards on hierarchical completely random measures (Del Sole, Lijoi and Prünster, 2026).
defaults:
  - override /inference@_global_.inference: gibbs

name: hcrm
_target_: hcrm.MixtureHazards
kernel: ornstein_uhlenbeck  # or rectangular, or dykstra_laud for hazards that only rise
measure: generalised_gamma  # or its special cases gamma, stable and inverse_gaussian
hierarchical: true  # false gives each cause an independent measure
coefficients: per_cause  # or shared, as in the paper
priors: default  # or paper, or some numbers of hcrm.priors.Priors, such as {discount: 0.1}
sampler: auto  # marginal as in the paper, or blocked, which auto takes for all but small cohorts
cells: 128  # into which the blocked sampler cuts follow-up
estimate: auto  # closed_form for the marginal sampler without covariates, else draws
capacity: null  # the marginal sampler's room for latent locations at the start; it grows as needed
strict: true  # refuse a fit that misses the cohort's incidence
standardise: true  # scale covariates and time inside the model
keep_rows: false  # true saves the rates of the closed forms, which give the covariates away
