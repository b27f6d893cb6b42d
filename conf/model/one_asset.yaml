defaults:
  - gbm
  - _self_

symbols: [S1]
spot: 100
vol: 0.2
drift: 0.08
vol_of_vol: 0
