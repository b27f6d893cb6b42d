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

table: null
target: null
factors: null
by_part: true
validation: 0.2
onnx: false

hydra:
  help:
    header: |
      Trains a proxy of a book's value at the horizon, validates it, and saves it as proxy.safetensors.

        torchrisk train experiment=himalayan proxy=neural budget=1e5 out=DIR
        torchrisk train table=scenarios.csv target=value out=DIR
