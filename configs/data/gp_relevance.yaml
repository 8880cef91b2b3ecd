# Barrett and Coolen (2013), Figure 8: two risks and two covariates, of which the first matters more.
name: gp_relevance
rows: 200
scenario:
  covariates:
    x: uniform(-3, 3, 2)
  values:
    z: x / [0.5, 1.5]
  causes:
    - law: warped_normal
      sd: 0.17
      mean: 4.83 + 0.23 * gp(z, 1) + 0.89 * gp(z, 0)
    - law: warped_normal
      sd: 0.17
      mean: 4.83 + 0.23 * gp(z, 2) + 0.89 * gp(z, 0)
  follow_up:
    dropout: 0.03
  times: [3.5, 4, 4.5, 5, 5.5]
