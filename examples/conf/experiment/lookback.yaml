# @package _global_
defaults:
  - override /portfolio: hedged_lookback

model:
  symbols: [ALDER]
  spot: 120
  vol: 0.28
rate: 0.04
horizon: 21d
instruments:
  lookback_put: examples.lookback.LookbackPut
