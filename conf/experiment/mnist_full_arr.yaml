# @package _global_
defaults:
  - override /resolution: full
  - override /method: arr
  - override /dataset: mnist
