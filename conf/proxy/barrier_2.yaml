# Basis 2 of Broadie, Du and Moallemi's regression paper.
_target_: torchrisk.Combined
bases:
  - {_target_: torchrisk.Polynomials, degree: 2}
  - {_target_: torchrisk.Hinges, levels: [91, 100, 104.5], degree: 2}
