defaults:
  - gbm
  - _self_

symbols: S1..S60
spot: {S1..S20: 100, S21..S40: 80, S41..S60: 50}
vol: {S1..S20: 0.25, S21..S40: 0.3, S41..S60: 0.2}
drift: 0.06
heston: {symbols: S41..S60, kappa: 2, theta: 0.04, vol_of_vol: 0.3, rho: -0.5}
vol_of_vol: 0
