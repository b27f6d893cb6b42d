defaults:
  - watch
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

states: "-"
drivers: 0
partial: false
limit: null
decimal: null
dayfirst: null
encoding: null

hydra:
  help:
    header: |
      Answers each state in a file or stream with one line of JSON, as soon as it arrives.

        torchrisk monitor proxy=DIR/proxy.safetensors states=ticks.csv
        feed | torchrisk monitor proxy=DIR/proxy.safetensors states=-
