defaults:
  - common
  - _self_
  - model: gbm
  - portfolio: table
  - estimator: auto
  - proxy: splines
  - trainer: auto
  - engine: local
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

tolerance: null
subsampling: null
control_variates: null
proxy_file: null
value: null
stresses: null
replay: null
stress_period: null
group_by: null
report: true

hydra:
  help:
    header: |
      Estimates today's value and the risk of a book, with intervals.

        torchrisk estimate prices=prices.csv positions=book.csv rate=0.04 horizon=10d model=desk
        torchrisk estimate market=market.csv correlation=0.3 positions=book.csv 'measures.var=[0.95,0.99]'
        torchrisk estimate prices=prices.csv positions=book.csv rate=0.04 tolerance=0.005
        torchrisk estimate experiment=ex10 estimator=regression budget=5e6 seed=1 out=DIR
