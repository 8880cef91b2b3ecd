format: 2
data:
  name: null
  path: cohort.csv
  encoding: null
  time: time
  event: event
  origin: null
  entry: null
  upper: null
  id: null
  fold: null
  count: null
  weight: null
  cluster: null
  group: null
  covariates:
  - age
  - thickness
  - wound
  categorical: null
  missing: null
  imputations: auto
  censored: 0
  causes: null
  resolution: null
  labels: null
  unit: null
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
precision: float64
seed: 0
output: fitted
overwrite: false
checkpoint: 10
progress: null
task: fit
model:
  name: gp_hazard
  _target_: gp.GPHazard
  kernel: squared_exponential
  inducing: auto
  strict: true
  standardise: true
  keep_rows: false
inference:
  name: laplace
  restarts: 0
  max_steps: 200
  draws: 20
