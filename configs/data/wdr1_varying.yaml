# wdr1 with delayed entry and two updates of the covariates: section 4.3.2 and Algorithm 1.
defaults: [wdr1, _self_]
name: wdr1_varying
rows: 1000
scenario:
  follow_up:
    entry: 0.05
    updates: [0.15, 0.25]
