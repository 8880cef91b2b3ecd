# Weibull delegate racing (Zhang, Xu, Wang and Zhou, 2023).
defaults:
  - override /inference@_global_.inference: gibbs

name: wdr
_target_: racing.DelegateRacing
max_subrisks: 5  # for each cause; 1 gives plain racing
shape: per_subrisk  # or per_cause, or shared as in the paper
plateau: true  # a cause's incidence may level off; false is the paper's model
proportional: true  # covariates also scale each sub-risk's hazard; false is the paper's model
smooth: true  # each number may also bend the hazard; false is the paper's model
priors: default  # or paper, or some numbers of racing.priors.Priors, such as {intercept_sd: 3}
standardise: true  # scale covariates and time inside the model
keep_rows: false  # true saves the training rows with the model, for LOO
