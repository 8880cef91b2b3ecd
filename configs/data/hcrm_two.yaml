# Del Sole, Lijoi and Prünster (2026), section S7.1: two Weibull causes.
name: hcrm_two
rows: 100
scenario:
  causes:
    - {law: weibull, rate: 1, shape: 1.2}
    - {law: weibull, rate: 1, shape: 2.4}
  times: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2]
