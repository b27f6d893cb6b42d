defaults:
  - common
  - _self_
  - model: gbm
  - portfolio: table
  - estimator: null
  - estimator@settings.auto: auto
  - estimator@settings.regression: regression
  - estimator@settings.weighted: weighted
  - estimator@settings.delta_gamma: delta_gamma
  - estimator@settings.nested: nested
  - estimator@settings.jackknife: jackknife
  - estimator@settings.dynamic: dynamic
  - estimator@settings.sequential: sequential
  - estimator@settings.adaptive: adaptive
  - estimator@settings.multilevel: multilevel
  - proxy: splines
  - trainer: auto
  - engine: local
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

estimators: null
settings: {}
budgets: null
tolerances: null
tolerance: null
subsampling: null
control_variates: null
trials: 100
reference:
  result: null
  estimator: jackknife
  budget: null

hydra:
  help:
    header: |
      Runs estimators many times at several budgets or tolerances, and measures their errors against the true values.

        torchrisk study experiment=put 'estimators=[nested,sequential]' 'budgets=[1e5,1e6]' trials=100
        torchrisk study experiment=gordy_juneja 'estimators=[jackknife]' settings.jackknife.inner_samples=32
        torchrisk study experiment=quadratic estimator=multilevel 'tolerances=[0.2,0.1]' trials=100
