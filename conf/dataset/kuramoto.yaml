# @package _global_
defaults:
  - /paper
  - override /basis: function_major

dataset:
  name: kuramoto
  _target_: ttlearn.datasets.systems.kuramoto
  alpha: auto
  oscillators: 10
  samples: 1000
  coupling: 2.0
  forcing: 0.2
