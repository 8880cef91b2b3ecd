# Barrett and Coolen (2013), Figure 3: two risks that share a shifted latent function.
name: gp_competing
rows: 100
scenario:
  covariates:
    x: uniform(-3, 3)
  causes:
    - law: warped_normal
      sd: 0.5
      mean: 5 + 0.5 * gp(x, 1) + 2 * gp(x, 0)
    - law: warped_normal
      sd: 0.5
      mean: 5 + 0.5 * gp(x, 2) + 2 * gp(x - 0.5, 0)
  follow_up:
    dropout: 0.03
  times: [2, 3, 4, 5, 6]
