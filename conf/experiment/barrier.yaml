# @package _global_
# Broadie, Du and Moallemi's regression paper, section 5.2.
defaults:
  - override /model: one_asset
  - override /portfolio: barrier

rate: 0.03
horizon: 0.019230769230769232  # 1/52
pricing: simulate
measures:
  var: []
  es: []
  excess_loss: [0.3608]
