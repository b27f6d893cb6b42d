# Student t scenarios with GBM's covariance. Contracts are still priced under GBM.
defaults:
  - gbm
  - _self_

law:
  _target_: torchrisk.StudentT
  dof: 4
