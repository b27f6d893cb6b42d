# Filtered historical scenarios, from prices=. Contracts are still priced under GBM.
defaults:
  - gbm
  - _self_

law:
  _target_: torchrisk.Historical
  decay: 0.94
