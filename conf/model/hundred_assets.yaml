defaults:
  - gbm
  - _self_

symbols: S1..S100
spot: 100
vol:
  S1..S30: 0.5
  S31..S70: 0.3
  S71..S100: 0.1
drift: 0.08
vol_of_vol: 0
