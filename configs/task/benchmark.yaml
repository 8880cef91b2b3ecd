# @package _global_
task: benchmark
benchmark:
  rows: 4000  # the size of the work. An accelerator shows what it can do from about 100000
  parts: [sweep, prediction, map, gp, study]
