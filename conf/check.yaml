# It takes the keys of estimate, so that only the verb need change.
defaults:
  - estimate
  - _self_

out: null

hydra:
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  help:
    header: |
      Shows each position as it was understood, beside its file's own price and value. Nothing is simulated.

        torchrisk check prices=prices.csv positions=book.csv rate=0.04
        torchrisk check market=market.csv positions=book.csv out=DIR
