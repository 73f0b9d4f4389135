# @package _global_
defaults:
  - override /resolution: full
  - override /method: arr
  - override /dataset: fashion

method:
  init: identity  # what the authors' start underflows to; see docs/methods.md
