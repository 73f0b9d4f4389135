# @package _global_
# mnist_best's features on a stream of copies. The study "augmentation" chose the moves.
defaults:
  - mnist_best
  - _self_

augment:
  copies: 8
  shift: 1
  rotation: 12
  scaling: 0.1
  shear: 0.1
method:
  solver: greedy
  tol: 0
  max_support: 16384
