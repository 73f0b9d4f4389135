# @package _global_
defaults:
  - override /resolution: full
  - override /features: gradients
  - override /method: arr
  - override /dataset: mnist

deskew: true
features:
  components: 80
method:
  sweeps: 3
  init: identity
  micro_solver: tikhonov
