# Contracts are priced on the skew of quotes=. With another model's scenarios, set model.local_vol=true there.
defaults:
  - gbm
  - _self_

local_vol: true
