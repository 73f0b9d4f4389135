# @package _global_
defaults:
  - override /resolution: full
  - override /method: convtn
  - override /dataset: fashion

augment:
  shift: 1
  flip: true
method:
  ranks: [32p, 64p, 256d]
  epochs: 14
  dropout: 0.1
