defaults:
  - gbm
  - _self_

symbols: S1..S5
spot: 100
vol: 0.3
drift: 0.08
vol_of_vol: 0
