# @package _global_
# Broadie, Du and Moallemi's regression paper, section 5.3: exchange options.
defaults:
  - override /model: ten_assets
  - override /portfolio: ex10e

rate: 0.05
horizon: 0.04
pricing: simulate
measures:
  var: []
  es: []
  excess_loss: [278.8783]
