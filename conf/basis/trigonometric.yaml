_target_: ttlearn.basis.Trigonometric
alpha: ${oc.select:features.alpha,${dataset.alpha}}
degree: null  # 1
