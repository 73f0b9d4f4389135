# @package _global_
defaults:
  - override /basis: polynomial

dataset:
  name: fpu
  alpha: auto
  oscillators: 4
  samples: 2000
  beta: 0.7
