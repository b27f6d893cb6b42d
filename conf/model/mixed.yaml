# Heston for some symbols, jumps for others, and GBM for the rest.
defaults:
  - heston
  - merton
  - _self_
