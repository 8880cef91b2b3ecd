# wdr4 with three covariates: section 4.2 and Table 8.
defaults: [wdr4, _self_]
name: wdr4_3d
rows: 2000
scenario:
  covariates:
    x: uniform(-1, 1, 3)
  values:
    b1: [-0.6, 0.2, -0.8]
    b2: [-0.8, 0.2, -0.6]
    b3: [0.9, 0.7, 0.6]
    b4: [0.6, 0.7, 0.9]
  follow_up:
    end: 1.1
