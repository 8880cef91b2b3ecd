# Zhang and Zhou (2018), Table 1, data 1. The paper gives no coefficients: these are those of ldr1_demo.
name: ldr1
rows: 1000
scenario:
  covariates:
    x: normal(0, 1, 3)
  values:
    b1: [0, 3, 1]
    b2: [0, 1, 3]
  causes:
    - {law: weibull, rate: exp(-x @ b1)}
    - {law: weibull, rate: exp(-x @ b2)}
  follow_up:
    end: 3.5
  times: [0.5, 1, 1.5, 2, 2.5, 3]
