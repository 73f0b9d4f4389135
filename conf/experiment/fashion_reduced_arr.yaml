# @package _global_
defaults:
  - override /resolution: reduced
  - override /method: arr
  - override /dataset: fashion
