defaults:
  - common
  - _self_
  - model: gbm
  - portfolio: table
  - engine: local
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

horizon: 1d
start: null
end: null
valuation_samples: 4096

hydra:
  help:
    header: |
      Forecasts VaR and ES on past dates, from earlier prices only, and tests them against the losses that followed.

        torchrisk backtest prices=prices.csv positions=book.csv horizon=1d
        torchrisk backtest prices=prices.csv implied_vols=vols.csv positions=book.csv model=desk
        torchrisk backtest -m prices=prices.csv positions=book.csv start=2020-01-01 model=gbm,historical,student
