# The law of the first data set that Zhang and Zhou (2018) published with their code.
name: ldr1_demo
rows: 1000
scenario:
  covariates:
    x1: normal(0, 1)
    x2: uniform(-1, 1)
    x3: -sign(x2) * uniform(0, 1)
  values:
    b1: [0, 3, 1]
    b2: [0, 1, 3]
  causes:
    - {law: lomax, rate: exp(-x @ b1)}
    - {law: lomax, rate: exp(-x @ b2)}
  times: [0.5, 1, 1.5, 2, 2.5, 3]
