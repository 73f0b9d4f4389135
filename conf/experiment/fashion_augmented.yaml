# @package _global_
# fashion_best's features on a stream of copies. The study "augmentation" chose the moves.
defaults:
  - fashion_best
  - _self_

augment:
  copies: 4
  shift: 1
  flip: true
method:
  solver: greedy
  tol: 0
  max_support: 32768
