# Lognormal jumps on top of the assets' vols. A parameter is one number, or one a symbol.
# Those that are not set are fitted to quotes=.
defaults:
  - gbm
  - _self_

merton:
  symbols: null
  intensity: null
  mean: null
  deviation: null
