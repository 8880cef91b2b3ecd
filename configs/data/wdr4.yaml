# Zhang, Xu, Wang and Zhou (2023), data 4: Tables 1 and 9, with constant covariates.
name: wdr4
rows: 2000
scenario:
  covariates:
    x: uniform(-1, 1, 10)
  values:
    b1: [-0.6, 0.2, -0.8, 1.6, 0.3, -0.8, 0.5, 0.7, 0.6, -0.3]
    b2: [-0.3, 0.6, 0.7, 0.5, -0.8, 0.3, 1.6, -0.8, 0.2, -0.6]
    b3: [0.9, 0.2, 0.7, 0.1, 0.3, 0.4, 0, 0.4, 0.9, 0.3]
    b4: [0.3, 0.9, 0.4, 0, 0.4, 0.3, 0.1, 0.7, 0.2, 0.9]
    share: sigmoid(x @ b1 - x @ b2)
    gap: share * (x @ b3) - (1 - share) * (x @ b4)
  causes:
    - {law: lognormal, sd: 0.2, mean: gap}
    - {law: lognormal, sd: 0.2, mean: -gap}
  follow_up:
    end: 1
  times: [0.3, 0.45, 0.6, 0.75, 0.9]
