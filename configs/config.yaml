defaults:
  - _self_
  - inference: gibbs  # each model chooses its own
  - model: wdr
  - data: null
  - task: fit

data:
  name: null  # a bundled or simulated set; with no path either, melanoma
  path: null
  encoding: null  # of a text file, such as cp1251, where the guess is wrong
  time: time  # or [a, b]: the first of them that is filled
  event: event  # or [a, b]: a 0/1 column for each cause; null if a finite upper bound marks the event
  origin: null  # a column of dates, from which the dates in time, entry and upper are counted
  entry: null
  upper: null
  id: null
  fold: null
  count: null  # how many identical subjects a row stands for
  weight: null  # a sampling weight
  cluster: null  # such as the centre, for robust standard errors
  group: null  # a column to describe and test the cohort by
  covariates: null  # every other column
  formula: null  # the right-hand side, in R's notation: rx * sex + ns(age, 3) + strata(site) + (1 | centre)
  treatment: null  # a column to compare the cohort by; the other covariates are its confounders
  names: null  # what the report calls some columns, such as {bili: Bilirubin}
  categorical: null  # columns of numbers that stand for categories; or levels in order, {arm: [placebo, drug]}
  landmark: null  # analyse those who are event-free at this time, with their covariates then
  accept: null  # the codes of questions about the table, which is meant as it stands
  missing: null  # codes for an empty cell: [999], by column {age: 999}, or false if there are none
  imputations: auto  # of empty covariates: as many as their share asks for; 0 for the median and an indicator
  censored: 0
  causes: null  # the labels found, sorted
  resolution: null  # the step in which times were recorded: found from the data, or false for exact times
  labels: null  # names for the causes, such as {1: relapse, 2: death}
  unit: null  # of the times, such as years
  scenario: null  # how a simulated set is made
  rows: null  # the size of a simulated set
  seed: null  # of a simulated set: 0
  stream: null  # a folder or a large file, with inference=map or task=predict
  chunk_rows: null  # rows read at a time when streaming

predict:
  path: null  # the training rows
  times: null  # round numbers near the quartiles of the event times
  ahead: null  # horizons that count from each subject's own time, such as [12], for a forecast
  landmark: null  # a time, or entry: the risk for a subject who is event-free then
  level: 0.95
  max_draws: null  # all
  format: csv  # or parquet

cluster:  # under srun, the first three are read from Slurm
  coordinator: null  # host:port
  processes: null
  process: null  # from 0
  timeout: 120  # seconds to wait for a silent process

load: null
device: auto
precision: null  # the model's own
seed: 0
output: null  # outputs/<data>-<model>
overwrite: false
report: true  # false skips the page, and the effects and importances that are made for it
checkpoint: 10  # seconds between checkpoints, or false
progress: null  # in a terminal or a notebook

hydra:
  output_subdir: null
  job:
    chdir: false
