_target_: torchrisk.Polynomials
degree: 5
