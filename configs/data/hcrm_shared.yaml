# Del Sole, Lijoi and Prünster (2026), section 7.2: three causes that share half of their law.
name: hcrm_shared
rows: 100
scenario:
  causes:
    - mixture:
        - {weight: 0.5, law: weibull, rate: 1, shape: 1.5}
        - {weight: 0.25, law: weibull, rate: 1, shape: 1.2}
        - {weight: 0.25, law: weibull, rate: 1, shape: 3, shift: 1}
    - mixture:
        - {weight: 0.5, law: weibull, rate: 1, shape: 2}
        - {weight: 0.25, law: weibull, rate: 1, shape: 1.2}
        - {weight: 0.25, law: weibull, rate: 1, shape: 3, shift: 1}
    - mixture:
        - {weight: 0.5, law: weibull, rate: 1, shape: 2.5}
        - {weight: 0.25, law: weibull, rate: 1, shape: 1.2}
        - {weight: 0.25, law: weibull, rate: 1, shape: 3, shift: 1}
  times: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2]
