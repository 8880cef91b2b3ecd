# @package _global_
task: validate
validate:
  resamples: 200  # without load: the bootstrap refits that correct the scores for optimism
