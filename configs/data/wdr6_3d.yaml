# wdr6 with three covariates: section 4.2 and Table 8.
defaults: [wdr6, _self_]
name: wdr6_3d
rows: 2000
scenario:
  covariates:
    x: uniform(-1, 1, 3)
  values:
    b1: [-0.6, 0.2, -0.8]
    b2: [-0.8, 0.2, -0.6]
  follow_up:
    end: 1.7
