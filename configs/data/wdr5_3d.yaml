# wdr5 with three covariates: section 4.2 and Table 8.
defaults: [wdr5, _self_]
name: wdr5_3d
rows: 2000
scenario:
  covariates:
    x: uniform(-1, 1, 3)
  values:
    b1: [-0.9, 0.2, 1.6]
    b2: [1.6, 0.2, -0.9]
    b3: [-1.1, -0.1, 0.1]
    b4: [0.1, -0.1, -1.1]
  follow_up:
    end: 1.7
