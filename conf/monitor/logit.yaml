_target_: torchrisk.Logit
degree: 1
