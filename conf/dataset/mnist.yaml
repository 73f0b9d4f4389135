# @package _global_
defaults:
  - /paper
  - override /resolution: reduced

dataset:
  name: mnist
  _target_: ttlearn.datasets.builtin.load_mnist
  alpha: 0.5969026041820606  # the paper's 0.19 pi
  arr_init:  # by resolution, where it is not "ones"; docs/methods.md says why
    full: identity
