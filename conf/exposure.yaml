defaults:
  - common
  - _self_
  - model: gbm
  - portfolio: table
  - proxy: splines
  - trainer: auto
  - engine: local
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

dates: null
counterparties: null
hazard: null
credit_spread: null
recovery: 0.4
own_hazard: null
own_credit_spread: null
own_recovery: 0.4
funding_spread: null
threshold: null
own_threshold: null
minimum_transfer: 0
margin_period: 10d
initial_margin: false
new_trades: null
sensitivities: false
quantile: 0.95
paths: null
method: auto
inner_samples: 64
report: true

hydra:
  help:
    header: |
      Simulates what each counterparty can come to owe, with intervals: EPE, PFE, initial margin, CVA and its kin.

        torchrisk exposure positions=swaps.csv rate=curve.csv model.rates.mean_reversion=0.03 model.rates.vol=0.01 hazard=0.02
        torchrisk exposure prices=prices.csv positions=book.csv rate=0.04 dates=1M counterparties=terms.csv
