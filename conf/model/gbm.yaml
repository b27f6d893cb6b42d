# Correlated geometric Brownian motion, from prices=, from market=, or from the first three keys.
symbols: null
spot: null
vol: null
drift: null
dividend: null
window: 500
shrinkage: null
repair_correlation: false
heston: null
merton: null
local_vol: null
steps_per_year: 100
law: null
vol_of_vol: null
vol_correlation: -0.5
vol_decay: null
sticky: strike
rates:
  mean_reversion: null
  vol: null
  correlation: null
