# wdr2 with three covariates: section 4.2 and Table 8.
defaults: [wdr2, _self_]
name: wdr2_3d
rows: 2000
scenario:
  covariates:
    x: null
    x1: uniform(-1, 1)
    x2: uniform(-1, 1)
    x3: -sign(x2) * uniform(0, 1)
  values:
    b1: [1, 2, 4]
    b2: [1, 4, 2]
  follow_up:
    end: 1.3
