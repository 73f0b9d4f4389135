# @package _global_
# Raw pixels at 14x14, with data augmentation. The study "hinge_choice" chose the rank.
defaults:
  - override /method: arr_hinge
  - override /dataset: fashion

augment:
  copies: 3
  shift: 0.5
  flip: true
method:
  rank: 16
  sweeps: 3
