# @package _global_
# The Gaussian example of Broadie, Du and Moallemi's slides on sequential sampling. The threshold is the 99.9% point.
pricing: simulate
problem:
  _target_: torchrisk.GaussianProblem
  loss_std: 1
  noise_std: 5
  pricing: ${pricing}
  device: ${device}
  dtype: ${dtype}
measures:
  var: []
  es: []
  prob_loss: [3.090232]
