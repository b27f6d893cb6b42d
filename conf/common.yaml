# Keys that every verb shares. docs/command.md describes each.
prices: null
market: null
correlation: null
positions: null
dividends: null
history: null
quotes: null
implied_vols: null
currency: null
fx: null
yields: null
overnight: null
swaption_vols: null
rate: null
horizon: 10d
calendar: NYSE
asof: null
discount: false
pricing: auto
repricing: by_underlying

measures:
  var: [0.99]
  es: [0.975]
  prob_loss: []
  excess_loss: []
  tracking_error: []
  mean_loss: false
  custom: {}
budget: null
confidence: 0.95
seed: 0

device: auto
dtype: float32
valuation_samples: 524288

decimal: null
dayfirst: null
encoding: null
skip_unpriced: false
listed_style: american
settlement: null
columns: {}
adjusted: null

instruments: {}
problem: null
vars: {}

out: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
progress: true

hydra:
  # The verb writes its own folder, and only once it has a result.
  run:
    dir: .
  output_subdir: null
  sweep:
    dir: ${out}
  help:
    app_name: torchrisk
    template: |
      ${hydra.help.header}
      Choose from these groups, as group=option:

      $APP_CONFIG_GROUPS
      Set any of these keys, as key=value:

      $CONFIG
      `--cfg job` prints the config and stops, `-m key=a,b` sweeps, and `--config-dir DIR` adds your own configs.
