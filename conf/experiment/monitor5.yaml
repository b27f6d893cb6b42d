# @package _global_
# Jiang, Hong and Nelson, section 7.1. The threshold is today's value less 65.
defaults:
  - override /model: monitor5
  - override /portfolio: monitor5

rate: 0.02
horizon: 0.3
pricing: simulate
vars:
  threshold: 4.365159
measures:
  var: []
  es: []
  prob_loss: ["${vars.threshold}"]
