# @package _global_
# Jiang, Hong and Nelson, section 7.3. The 20 hedged assets' parameters are our own.
defaults:
  - override /model: monitor25
  - override /portfolio: monitor25

rate: 0.02
horizon: 0.3
pricing: simulate
correlation:
  S6..S15: 0.3
vars:
  threshold: 4.365159
measures:
  var: []
  es: []
  prob_loss: ["${vars.threshold}"]
