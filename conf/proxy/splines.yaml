_target_: torchrisk.Splines
knots: null
