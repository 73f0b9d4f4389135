# @package _global_
defaults:
  - override /resolution: full
  - override /features: patches
  - override /method: arr
  - override /dataset: fashion

features:
  size: 4
  filters: 64
  cells: 7
  components: 150
  whitening: 0.4
method:
  sweeps: 3
  init: identity
