# The trigonometric basis, if the data set, the features or the command give its alpha or degree.
# Otherwise the method chooses its basis from the data.
_chosen_: true
_target_: ttlearn.basis.Trigonometric
alpha: ${oc.select:features.alpha,${oc.select:dataset.alpha,auto}}
degree: null  # 1
