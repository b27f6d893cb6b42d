# @package _global_
# The Gaussian example of Gordy and Juneja, section 3. The threshold is the 99% point for 100 positions.
pricing: simulate
problem:
  _target_: torchrisk.GordyJunejaProblem
  positions: 100
  idiosyncratic_std: 3
  pricing_error_std: 10
  pricing: ${pricing}
  device: ${device}
  dtype: ${dtype}
measures:
  var: []
  es: []
  prob_loss: [2.428778]
