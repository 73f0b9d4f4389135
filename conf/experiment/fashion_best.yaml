# @package _global_
defaults:
  - override /resolution: full
  - override /features: patches
  - override /method: mandy
  - override /dataset: fashion

features:
  size: 4
  filters: 64
  cells: 7
  components: 600
  whitening: 0.4
method:
  ridge: 1.0e-2
