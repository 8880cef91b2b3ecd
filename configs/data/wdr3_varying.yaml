# wdr3 with delayed entry and two updates of the covariates: section 4.3.2 and Algorithm 1.
defaults: [wdr3, _self_]
name: wdr3_varying
rows: 1000
scenario:
  follow_up:
    entry: 0.05
    updates: [0.1, 0.15]
