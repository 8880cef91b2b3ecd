data:
  name: null
  path: cohort.csv
  time: time
  event: event
  entry: null
  upper: null
  id: null
  fold: null
  covariates:
  - age
  - thickness
  - ulcer
  categorical: null
  censored: 0
  causes: null
  scenario: null
  rows: null
  seed: null
  stream: null
  chunk_rows: null
predict:
  path: null
  times: null
  landmark: null
  level: 0.95
  max_draws: null
  format: csv
cluster:
  coordinator: null
  processes: null
  process: null
  timeout: 120
load: null
device: auto
precision: float32
seed: 0
output: fitted
overwrite: false
checkpoint: 10
progress: null
inference:
  name: gibbs
  warmup: 60
  draws: 20
  chains: 2
  thin: 1
  prune: false
  polya_gamma: inverse_gaussian
model:
  name: wdr
  _target_: racing.DelegateRacing
  max_subrisks: 2
  shape: per_subrisk
  priors: default
  standardise: true
  keep_rows: true
task: fit
