defaults:
  - smooth
  - _self_

_target_: torchrisk.Best
