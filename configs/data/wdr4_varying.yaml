# wdr4 with delayed entry and two updates of the covariates: section 4.3.2 and Algorithm 1.
defaults: [wdr4, _self_]
name: wdr4_varying
rows: 1000
scenario:
  follow_up:
    entry: 0.2
    updates: [0.3, 0.4]
