defaults:
  - common
  - _self_
  - model: gbm
  - portfolio: table
  - engine: local
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

greeks: null
by_position: false
method: autograd
states: null
proxy_file: null

hydra:
  help:
    header: |
      Finds a book's Greeks with intervals: today, or at the horizon in the scenarios of states=FILE.

        torchrisk greeks market=market.csv positions=book.csv rate=0.04
        torchrisk greeks proxy=DIR/proxy.safetensors states=scenarios.csv
