# @package _global_
defaults:
  - override /resolution: full
  - override /features: patches
  - override /method: arr_hinge
  - override /dataset: fashion

features:
  size: 4
  filters: 64
  cells: 7
  components: 256
  whitening: 0.4
