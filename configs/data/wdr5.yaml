# Zhang, Xu, Wang and Zhou (2023), data 5: Tables 1 and 9, with constant covariates.
name: wdr5
rows: 2000
scenario:
  covariates:
    x: normal(0, 1, 10)
  values:
    b1: [-0.6, 0.2, -0.8, 1.6, 0.3, -0.8, 0.5, 0.7, 0.6, -0.3]
    b2: [-0.3, 0.6, 0.7, 0.5, -0.8, 0.3, 1.6, -0.8, 0.2, -0.6]
    b3: [1.5, 0.4, -0.6, -2.2, 1.1, 0, 0, 0.9, 0.8, 0.6]
    b4: [0.6, 0.8, 0.9, 0, 0, 1.1, -2.2, -0.6, 0.4, 1.5]
    gap: (x @ b1) * (x @ b3) - (x @ b2) * (x @ b4)
  causes:
    - {law: lognormal, sd: 0.2, mean: sigmoid(gap)}
    - {law: lognormal, sd: 0.2, mean: sigmoid(-gap)}
  follow_up:
    end: 1.4
  times: [0.9, 1, 1.1, 1.2, 1.3]
