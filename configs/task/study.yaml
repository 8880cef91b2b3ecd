# @package _global_
task: study
study:
  models: null  # such as [wdr, cox]: several on the same cohorts, with paired differences from the first
  replicates: 100
  subjects: 16  # new subjects whose curves are scored; predict.path gives your own
  kinds: [cif]
  memory: 2.0  # gigabytes on each device
  batch: null  # the most replicates on a core or an accelerator at a time
