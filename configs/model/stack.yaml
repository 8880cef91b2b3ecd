# A weighted average of models, with weights from cross-validation within the training rows.
defaults:
  - override /inference@_global_.inference: none

name: stack
_target_: riskrace.Stack
members: [wdr, cox, deep_wdr]  # an entry may have settings, as in {model: wdr, inference: map}
folds: 5
standardise: true  # for every member
keep_rows: false  # for every member
