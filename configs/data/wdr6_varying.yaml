# wdr6 with delayed entry and two updates of the covariates: section 4.3.2 and Algorithm 1.
defaults: [wdr6, _self_]
name: wdr6_varying
rows: 1000
scenario:
  follow_up:
    entry: 0.8
    updates: [0.9, 1]
