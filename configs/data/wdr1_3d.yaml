# wdr1 with three covariates: section 4.2 and Table 8.
defaults: [wdr1, _self_]
name: wdr1_3d
rows: 2000
scenario:
  covariates:
    x: uniform([-1, 0, 0], 1)
  values:
    b1: [1, 2, -1]
    b2: [1, -1, 2]
  follow_up:
    end: 1.6
