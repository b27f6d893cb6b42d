# @package _global_
# Jiang, Hong and Nelson, section 7.4. All parameters but the times are our own.
defaults:
  - override /model: monitor80
  - override /portfolio: monitor80

rate: 0.02
horizon: 0.3
pricing: simulate
correlation:
  S1..S10: 0.3
  S41..S50: 0.3
vars:
  threshold: 40
measures:
  var: []
  es: []
  prob_loss: ["${vars.threshold}"]
