# @package _global_
# The random portfolio of Giles and Haji-Ali, section 5: delta-hedged calls and puts on 16 assets.
pricing: simulate
horizon: 0.02
problem:
  _target_: torchrisk.LargeBook
  size: 1000
  weight_spread: 3
  routes:
    closed_form: 0.3
    exact: 0.7
    milstein: 0
  seed: 0
  horizon: ${horizon}
  pricing: ${pricing}
  device: ${device}
  dtype: ${dtype}
