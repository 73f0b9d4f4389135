_target_: ttlearn.basis.Centred
alpha: auto
