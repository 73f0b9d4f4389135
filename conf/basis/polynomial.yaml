_target_: ttlearn.basis.Polynomial
degree: 3
