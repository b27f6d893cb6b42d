# @package _global_
# Broadie, Du and Moallemi's regression paper, section 5.3: straddles on ten groups of correlated assets.
defaults:
  - override /model: hundred_assets
  - override /portfolio: ex100

rate: 0.05
horizon: 0.04
pricing: simulate
measures:
  var: []
  es: []
  excess_loss: [876.8636]
correlation:
  S1..S10: 0.2
  S11..S20: 0.2
  S21..S30: 0.2
  S31..S40: 0.2
  S41..S50: 0.2
  S51..S60: 0.2
  S61..S70: 0.2
  S71..S80: 0.2
  S81..S90: 0.2
  S91..S100: 0.2
