# One mode per function: [1, f(x_1), ..., f(x_d)].
_target_: ttlearn.basis.FunctionMajor
functions:
  - _target_: ttlearn.basis.Sine
  - _target_: ttlearn.basis.Cosine
constant: true
