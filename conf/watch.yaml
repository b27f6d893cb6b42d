# Keys that the verbs monitor and serve share. docs/monitoring.md describes them.
proxy_file: null
level: null
ratings: null
confidence: null

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: torchrisk
    template: |
      ${hydra.help.header}
      Set any of these keys, as key=value. proxy=FILE sets proxy_file.

      $CONFIG
