# @package _global_
# A tree on raw pixels at 28x28. The study "ttn_choice" chose the moves, the ranks and the dropout.
defaults:
  - override /resolution: full
  - override /method: ttn
  - override /dataset: fashion

augment:
  shift: 1
  flip: true
method:
  rank: [16, 32, 64, 128, 256]
  epochs: 50
  learning_rate: 4.0e-3
  dropout: 0.05
