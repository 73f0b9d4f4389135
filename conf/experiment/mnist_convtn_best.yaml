# @package _global_
defaults:
  - override /resolution: full
  - override /method: convtn
  - override /dataset: mnist

augment:
  shift: 2
method:
  ranks: [32p, 64p, 64, 256d]
  epochs: 8
