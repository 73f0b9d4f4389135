# @package dataset.paper
# What MANDy and ARR take in the paper, and so on its data sets.
ridge: 0.0
fit_intercept: false
sweeps: 5
init: ones
