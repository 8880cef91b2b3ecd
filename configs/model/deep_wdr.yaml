# Weibull delegate racing on features that a neural network learns.
defaults:
  - override /inference@_global_.inference: map

name: deep_wdr
_target_: racing.DeepRacing
max_subrisks: 3  # for each cause
width: 32  # units in a layer of the network
depth: 2  # layers
members: 5  # of the ensemble; each is tested on its own fold of the subjects
plateau: true  # a cause's incidence may level off
proportional: true  # covariates and learned features also scale each sub-risk's hazard
priors: default  # as for wdr
standardise: true  # scale covariates and time inside the model
