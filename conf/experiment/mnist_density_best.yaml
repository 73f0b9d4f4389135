# @package _global_
# The lowest level's states matter most for the likelihood.
defaults:
  - override /resolution: full
  - override /method: density
  - override /dataset: mnist

method:
  rank: [64, 64, 64, 128, 256]
  epochs: 4
