# Delegate racing as a classifier (Zhang, Xu, Wang and Zhou, 2023, appendix E). data.event holds the classes.
defaults:
  - override /inference@_global_.inference: gibbs

name: wdr_classifier
_target_: racing.DelegateRacingClassifier
max_subrisks: 6  # subtypes for each class
layers: 1  # 2 stacks a second fit on softplus features of the first
priors: default  # or paper, or some numbers of racing.priors.Priors, such as {intercept_sd: 3}
standardise: true  # scale covariates inside the model
