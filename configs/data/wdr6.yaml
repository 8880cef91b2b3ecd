# Zhang, Xu, Wang and Zhou (2023), data 6: Tables 1 and 9, with constant covariates.
name: wdr6
rows: 2000
scenario:
  covariates:
    x: normal(0, 1, 10)
  values:
    b1: [-0.6, 0.2, -0.8, 1.6, 0.3, -0.8, 0.5, 0.7, 0.6, -0.3]
    b2: [-0.3, 0.6, 0.7, 0.5, -0.8, 0.3, 1.6, -0.8, 0.2, -0.6]
    gap: cosh(x @ b1) - cosh(x @ b2)
  causes:
    - {law: lognormal, sd: 0.05, mean: sigmoid(gap)}
    - {law: lognormal, sd: 0.05, mean: sigmoid(-gap)}
  follow_up:
    end: 1.6
  times: [1, 1.1, 1.2, 1.3, 1.4]
