# Zhang, Xu, Wang and Zhou (2023), data 1: Tables 1 and 9, with constant covariates.
name: wdr1
rows: 2000
scenario:
  covariates:
    x: normal(0, 1, 10)
  values:
    b1: [-0.1, -0.1, 0, 0.2, -0.2, 0.2, 0.3, 0.1, 0.1, -0.3]
    b2: [-0.2, -0.2, 0.1, -0.1, 0.2, 0, 0.1, 0.3, -0.1, 0.2]
  causes:
    - {law: weibull, shape: 0.8, rate: exp(x @ b1)}
    - {law: weibull, shape: 0.8, rate: exp(x @ b2)}
  follow_up:
    end: 2
  times: [0.1, 0.3, 0.5, 0.7, 0.9]
