# @package _global_
# The put of Broadie, Du and Moallemi's slides on sequential sampling. The threshold is the 99.9% point.
defaults:
  - override /model: one_asset
  - override /portfolio: put

rate: 0.03
horizon: 0.019230769230769232  # 1/52
pricing: simulate
measures:
  var: []
  es: []
  prob_loss: [1.390181]
