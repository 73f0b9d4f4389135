# One mode per coordinate: [f_1(x), ..., f_n(x)].
_target_: ttlearn.basis.CoordinateMajor
functions:
  - _target_: ttlearn.basis.Constant
  - _target_: ttlearn.basis.Identity
