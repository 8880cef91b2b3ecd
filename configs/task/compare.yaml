# @package _global_
task: compare
compare:
  models: null  # such as [wdr, gp, {model: wdr, name: plain, max_subrisks: 1}]; by default model, cox and aalen_johansen
  folds: 5  # unless data.fold names a column
  stack: false  # add a weighted average of the models
