# Filtered historical scenarios in which implied vols move too: as in implied_vols=, or else by a rule from the returns.
defaults:
  - gbm
  - _self_

law:
  _target_: torchrisk.Desk
  decay: 0.94
  from_history: true
