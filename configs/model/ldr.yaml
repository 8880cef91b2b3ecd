# Lomax delegate racing (Zhang and Zhou, 2018): every Weibull shape is 1.
defaults:
  - override /inference@_global_.inference: gibbs

name: ldr
_target_: racing.DelegateRacing
max_subrisks: 5  # for each cause; 1 gives plain racing
shape: fixed
plateau: false  # as in the paper; true lets a cause's incidence level off
proportional: true  # covariates also scale each sub-risk's hazard; false is the paper's model
smooth: true  # each number may also bend the hazard; false is the paper's model
priors: default  # or paper, or some numbers of racing.priors.Priors, such as {intercept_sd: 3}
standardise: true  # scale covariates and time inside the model
keep_rows: false  # true saves the training rows with the model, for LOO
