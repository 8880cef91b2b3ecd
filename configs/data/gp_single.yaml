# Barrett and Coolen (2013), Figure 1: one risk, whose time is a wavy function of one covariate.
name: gp_single
rows: 25
scenario:
  covariates:
    x: uniform(-3, 3)
  causes:
    - law: warped_normal
      sd: 0.2
      mean: 5 + sqrt(3) * gp(x / 0.7, 1)
  follow_up:
    end: 6
    dropout: 0.1
  times: [2, 3, 4, 5, 6]
