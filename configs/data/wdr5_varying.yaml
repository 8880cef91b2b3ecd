# wdr5 with delayed entry and two updates of the covariates: section 4.3.2 and Algorithm 1.
defaults: [wdr5, _self_]
name: wdr5_varying
rows: 1000
scenario:
  follow_up:
    entry: 0.8
    updates: [0.9, 1]
