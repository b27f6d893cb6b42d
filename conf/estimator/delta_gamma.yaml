_target_: torchrisk.DeltaGamma
scenarios: null
