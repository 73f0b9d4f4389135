name: gradients
_target_: ttlearn.images.GradientHistograms
alpha: 1.2  # these features have a total variance of 1
directions: 12
cells: 7
components: 196
whitening: 0.0
