# @package _global_
defaults:
  - override /resolution: full
  - override /features: both
  - override /method: mandy
  - override /dataset: mnist

deskew: true
method:
  ridge: 1.0e-2
