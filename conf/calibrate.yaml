defaults:
  - common
  - _self_
  - model: gbm
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  help:
    header: |
      Fits vol surfaces with no arbitrage to option chains, and writes a market that later runs can load.

        torchrisk calibrate quotes=chain.csv out=DIR
        torchrisk calibrate quotes=chain.csv rate=0.04 dividends=dividends.csv model=heston
        torchrisk estimate prices=prices.csv quotes=DIR positions=book.csv model=desk
