# @package _global_
defaults:
  - override /resolution: full
  - override /method: mandy
  - override /dataset: mnist

tune:
  method: loo
