# Barrett and Coolen (2013), section B.2: Weibull proportional hazards, at the values fitted in Figure 5.
name: gp_weibull
rows: 50
scenario:
  covariates:
    x: uniform(-3, 3)
  causes:
    - {law: weibull, shape: 7.23, rate: exp(-1.04 * x) / 9.93 ** 7.23}
  follow_up:
    dropout: 0.02
  times: [6, 8, 10, 12, 14]
