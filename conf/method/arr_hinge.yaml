# @package _global_
# ARR under the squared hinge loss. It chooses its centring, alpha, ridge, start and sweeps.
defaults:
  - override /basis: centred

method:
  name: arr_hinge
  loss: hinge
  rank: 10
  ridge: auto
  sweeps: 5  # at most; any other number is taken as given
  precision: auto
  validation_fraction: 0.0
  patience: 2
  n_jobs: null
  class_weight: null
  memory_limit: ${memory_limit}
