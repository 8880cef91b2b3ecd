# Zhang, Xu, Wang and Zhou (2023), data 3: Tables 1 and 9, with constant covariates.
name: wdr3
rows: 2000
scenario:
  covariates:
    x: uniform(-1, 1, 10)
  values:
    b1: [0.5, 0.7, 1.1, 1.8, 0.4, 1.8, 1.9, 1.3, 1.3, 0.1]
    b2: [0.1, 1.3, 1.3, 1.9, 1.8, 0.4, 1.8, 1.1, 0.7, 0.5]
  causes:
    - {law: weibull, shape: 1, rate: exp((x @ b1) ** 2)}
    - {law: weibull, shape: 1, rate: exp((x @ b2) ** 2)}
  follow_up:
    end: 1.2
  times: [0.1, 0.3, 0.5, 0.7, 0.9]
