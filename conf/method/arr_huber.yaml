# @package _global_
# ARR for regression under Huber's loss. It chooses its basis, delta, ridge, start and sweeps.
defaults:
  - override /basis: centred

method:
  name: arr_huber
  _target_: ttlearn.ARRRegressor
  loss: huber
  rank: 10
  ridge: auto
  sweeps: auto
  validation_fraction: 0.0
  patience: 2
  n_jobs: null
  memory_limit: ${memory_limit}
