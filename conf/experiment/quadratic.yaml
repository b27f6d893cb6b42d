# @package _global_
# A delta-hedged book in miniature, with a known answer. The threshold is the 97.5% point.
pricing: simulate
horizon: 0.02
problem:
  _target_: torchrisk.QuadraticProblem
  horizon: ${horizon}
  pricing: ${pricing}
  device: ${device}
  dtype: ${dtype}
measures:
  var: []
  es: []
  prob_loss: [0.0804777]
