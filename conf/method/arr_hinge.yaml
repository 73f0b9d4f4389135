# @package _global_
# ARR under the squared hinge loss. It chooses its basis, ridge, start and sweeps.
defaults:
  - override /basis: centred

method:
  name: arr_hinge
  _target_: ttlearn.ARRClassifier
  loss: hinge  # or logistic, for probabilities
  rank: 10
  ridge: auto
  sweeps: auto
  precision: auto
  validation_fraction: 0.0
  patience: 2
  n_jobs: null
  class_weight: null
  memory_limit: ${memory_limit}
