defaults:
  - gbm
  - _self_

symbols: S1..S25
spot: {S1..S2: 50, S3..S4: 60, S5: 70, S6..S15: 40, S16..S25: 60}
vol: {S1..S5: 0.1, S6..S15: 0.15, S16..S25: 0.1}
drift: {S1: 0.05, S2: 0.06, S3: 0.07, S4: 0.06, S5..S25: 0.05}
vol_of_vol: 0
