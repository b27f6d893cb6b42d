# Basis 2 of Broadie, Du and Moallemi's regression paper.
_target_: torchrisk.Ranked
basis: {_target_: torchrisk.Polynomials, degree: 5}
