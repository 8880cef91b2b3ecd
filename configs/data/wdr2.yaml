# Zhang, Xu, Wang and Zhou (2023), data 2: Tables 1 and 9, with constant covariates.
name: wdr2
rows: 2000
scenario:
  covariates:
    x: normal(0, 1, 10)
  values:
    b1: [-0.2, -0.1, 0.1, 0.4, -0.3, 0.4, 0.4, 0.2, 0.1, -0.4]
    b2: [-0.3, -0.3, 0.2, -0.1, 0.3, 0, 0.2, 0.5, -0.1, 0.3]
  causes:
    - {law: weibull, shape: 3, rate: abs(sinh(x @ b1))}
    - {law: weibull, shape: 3, rate: cosh(x @ b2)}
  follow_up:
    end: 1.2
  times: [0.4, 0.55, 0.7, 0.85, 1]
