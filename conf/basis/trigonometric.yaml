_target_: ttlearn.basis.Trigonometric
alpha: ${oc.select:features.alpha,${oc.select:dataset.alpha,auto}}
degree: null  # 1
