# Zhang and Zhou (2018), Table 1, data 2. The paper gives no coefficients: these are those of ldr2_demo.
name: ldr2
rows: 1000
scenario:
  covariates:
    x: normal(0, 1, 3)
  values:
    b1: [0, 3, 1]
    b2: [0, 1, 3]
  causes:
    - {law: weibull, rate: 1 / cosh(x @ b1)}
    - {law: weibull, rate: 1 / abs(sinh(x @ b2))}
  follow_up:
    end: 6.5
  times: [1, 2, 3, 4, 5, 6]
