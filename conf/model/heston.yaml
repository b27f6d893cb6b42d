# Heston variances, which start from the squares of the assets' vols. A parameter is one number, or one a symbol.
# Those that are not set are fitted to quotes=. Without quotes, rho is 0.
defaults:
  - gbm
  - _self_

heston:
  symbols: null
  kappa: null
  theta: null
  vol_of_vol: null
  rho: null
