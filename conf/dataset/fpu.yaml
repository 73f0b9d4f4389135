# @package _global_
defaults:
  - /paper
  - override /basis: polynomial

dataset:
  name: fpu
  _target_: ttlearn.datasets.systems.fermi_pasta_ulam
  alpha: auto
  oscillators: 4
  samples: 2000
  beta: 0.7
