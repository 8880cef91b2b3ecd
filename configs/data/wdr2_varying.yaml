# wdr2 with delayed entry and two updates of the covariates: section 4.3.2 and Algorithm 1.
defaults: [wdr2, _self_]
name: wdr2_varying
rows: 1000
scenario:
  follow_up:
    entry: 0.3
    updates: [0.5, 0.7]
