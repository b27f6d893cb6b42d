# @package _global_
# Broadie, Du and Moallemi's regression paper, section 5.3: a Himalayan option.
defaults:
  - override /model: five_assets
  - override /portfolio: himalayan

rate: 0.05
horizon: 0.04
pricing: simulate
measures:
  var: []
  es: []
  excess_loss: [0.1622]
