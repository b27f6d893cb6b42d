defaults:
  - common
  - _self_
  - model: gbm
  - portfolio: table
  - proxy: splines
  - monitor: null
  - trainer: auto
  - engine: local
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

table: null
target: null
factors: null
by_part: true
validation: 0.2
onnx: false

# A threshold makes it a monitor. docs/monitoring.md describes these keys.
threshold: ${oc.select:vars.threshold,null}
level: 0.05
ratings: null
paths:
  steps: 30
  inner_samples: 100
  spread: null
  perturbation: direct
  sampling: sobol
  greeks: [delta]
store: null
quantities: null
update: null
states: null
combine: data

hydra:
  help:
    header: |
      Trains a proxy of a book's value at the horizon, validates it, and saves it as proxy.safetensors.
      With a threshold, it trains a monitor of the chance that the loss will reach it.

        torchrisk train experiment=himalayan proxy=neural budget=1e5 out=DIR
        torchrisk train table=scenarios.csv target=value out=DIR
        torchrisk train prices=prices.csv positions=book.csv rate=0.04 horizon=10d threshold=1e5 out=DIR
