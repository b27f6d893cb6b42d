_target_: torchrisk.LocalEngine
threads: null
