# @package _global_
defaults:
  - override /resolution: reduced

dataset:
  name: mnist
  alpha: 0.5969026041820606  # the paper's 0.19 pi
