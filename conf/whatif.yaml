defaults:
  - watch
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

states: null
quantities: null
new_trades: null
decimal: null
dayfirst: null
encoding: null

hydra:
  help:
    header: |
      What other quantities or new trades would do to a saved monitor's VaR and ES, today or in the last of some states.

        torchrisk whatif proxy=DIR/proxy.safetensors new_trades=hedge.csv states=ticks.csv
