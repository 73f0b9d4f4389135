# @package _global_
defaults:
  - override /resolution: reduced
  - override /method: mandy
  - override /dataset: fashion
