# @package _global_
# Raw pixels at 14x14, with data augmentation. The study "hinge_choice" chose the rank.
defaults:
  - override /method: arr_hinge
  - override /dataset: mnist

augment:
  copies: 6
  shift: 1.5
  rotation: 10
  scaling: 0.1
  shear: 0.1
method:
  rank: 12
  sweeps: 3
  ridge: 3
