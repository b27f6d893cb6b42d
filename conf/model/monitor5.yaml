defaults:
  - gbm
  - _self_

symbols: S1..S5
spot: [50, 50, 60, 60, 70]
vol: 0.1
drift: [0.05, 0.06, 0.07, 0.06, 0.05]
vol_of_vol: 0
