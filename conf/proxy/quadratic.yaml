# A full quadratic in each part's factors.
_target_: torchrisk.Combined
bases:
  - {_target_: torchrisk.Polynomials, degree: 2}
  - {_target_: torchrisk.CrossTerms, degree: 2}
