# Basis 2 of Broadie, Du and Moallemi's regression paper.
_target_: torchrisk.Combined
bases:
  - {_target_: torchrisk.Polynomials, degree: 5}
  - {_target_: torchrisk.CrossTerms, degree: 5}
