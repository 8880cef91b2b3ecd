# The defaults of the first release, by which it named its checkpoints. Never change them.
config:
  data: {time: time, event: event, censored: 0}
  predict: {level: 0.95, format: csv}
  device: auto
  seed: 0
task:
  compare:
    compare: {folds: 5, stack: false}
  fit: {}
  predict: {}
  study:
    study:
      replicates: 100
      subjects: 16
      kinds: [cif]
      memory: 2.0
model:
  aalen_johansen: {_target_: riskrace.baselines.AalenJohansen, draws: 1000}
  gp: {_target_: gp.GPSurvival, kernel: squared_exponential, warp: learnt, dependent: true, per_cause: true, inducing: auto,
    standardise: true}
  gp_hazard: {_target_: gp.GPHazard, kernel: squared_exponential, inducing: auto, standardise: true}
  hcrm: {_target_: hcrm.MixtureHazards, kernel: ornstein_uhlenbeck, measure: generalised_gamma, hierarchical: true,
    coefficients: per_cause, priors: default, estimate: auto, standardise: true}
  ldr: {_target_: racing.DelegateRacing, max_subrisks: 5, shape: fixed, priors: default, standardise: true, keep_rows: true}
  wdr: {_target_: racing.DelegateRacing, max_subrisks: 5, shape: per_subrisk, priors: default, standardise: true,
    keep_rows: true}
  wdr_classifier: {_target_: racing.DelegateRacingClassifier, max_subrisks: 6, layers: 1, priors: default, standardise: true}
  weibull: {_target_: gp.WeibullHazards, standardise: false}
arguments:
  AalenJohansen: {causes: null, censored: 0, device: auto, draws: 1000, precision: float64, random_state: 0, standardise: true}
  GPSurvival: {causes: null, censored: 0, dependent: true, device: auto, draws: 400, inducing: auto, inference: laplace,
    kernel: squared_exponential, max_steps: 200, per_cause: true, precision: float64, random_state: 0, restarts: 1,
    standardise: true, warp: learnt}
  GPHazard: {causes: null, censored: 0, device: auto, draws: 400, inducing: auto, inference: laplace, kernel: squared_exponential,
    max_steps: 200, precision: float64, random_state: 0, restarts: 1, standardise: true}
  MixtureHazards: {capacity: null, causes: null, censored: 0, chains: 4, coefficients: per_cause, device: auto,
    draws: 250, estimate: auto, hierarchical: true, inference: gibbs, kernel: ornstein_uhlenbeck, measure: generalised_gamma,
    precision: float32, priors: default, random_state: 0, standardise: true, thin: 4, warmup: 500}
  DelegateRacing: {acceptance: 0.9, batch_size: null, causes: null, censored: 0, chains: 4, device: auto, draws: 250,
    gradient: exact, inference: gibbs, keep_rows: true, laplace: false, learning_rate: null, max_steps: null, max_subrisks: 5,
    particles: 10, polya_gamma: inverse_gaussian, precision: float32, priors: default, proposal: conditional, prune: true,
    random_state: 0, restarts: null, select: auto, shape: per_subrisk, standardise: true, thin: null, warmup: null}
  WeibullHazards: {causes: null, censored: 0, device: auto, draws: 400, inference: laplace, max_steps: 1000, precision: float64,
    random_state: 0, standardise: false}
# For each class, the arguments that came later, with the values that a file which lacks them stands for.
added:
  racing.DelegateRacing: {plateau: false}
  gp.GPSurvival: {noise: normal}
  hcrm.MixtureHazards: {sampler: marginal}
