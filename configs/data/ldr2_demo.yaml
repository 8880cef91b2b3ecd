# The law of the second data set that Zhang and Zhou (2018) published with their code.
defaults: [ldr2, _self_]
name: ldr2_demo
rows: 1000
scenario:
  covariates:
    x: null
    x1: normal(0, 1)
    x2: uniform(-1, 1)
    x3: -sign(x2) * uniform(0, 1)
