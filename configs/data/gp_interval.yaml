# gp_single with every event known to within a year: Figure 1 (d).
defaults: [gp_single, _self_]
name: gp_interval
rows: 25
scenario:
  follow_up:
    interval: 1
    visits: 1
