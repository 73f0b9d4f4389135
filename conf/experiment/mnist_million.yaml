# @package _global_
# The paper's kernel at 14x14, on 1,020,000 moved copies. The study "augmentation" chose the moves.
defaults:
  - override /resolution: reduced
  - override /method: mandy
  - override /dataset: mnist

augment:
  copies: 17
  shift: 0.75
  rotation: 8
  scaling: 0.1
  shear: 0.1
method:
  solver: greedy
  ridge: 1.0e-3
  tol: 0
  max_support: 35840
