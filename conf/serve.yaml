defaults:
  - watch
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

host: 127.0.0.1
port: 8000
token: null
token_file: null
partial: false
limit: null
whatif: false

hydra:
  help:
    header: |
      Serves a saved monitor over HTTP, with a live page. It loads the file again whenever that is replaced.

        torchrisk serve proxy=DIR/proxy.safetensors port=8000
