# wdr3 with three covariates: section 4.2 and Table 8.
defaults: [wdr3, _self_]
name: wdr3_3d
rows: 2000
scenario:
  covariates:
    x: null
    x1: uniform(-1, 1)
    x2: uniform(-1, 1)
    x3: -sign(x2) * uniform(0, 1)
  values:
    b1: [1, -2, 1]
    b2: [1, -1, 2]
  follow_up:
    end: 0.6
  times: [0.1, 0.2, 0.3, 0.4, 0.5]
