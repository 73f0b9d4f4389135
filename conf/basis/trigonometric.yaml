_target_: ttlearn.basis.Trigonometric
alpha: ${dataset.alpha}
