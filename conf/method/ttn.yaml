# @package _global_
# A tree tensor network. It draws augment.shift and augment.flip inside its epochs.
defaults:
  - override /basis: standardised

method:
  name: ttn
  _target_: ttlearn.TTNClassifier
  rank: 16
  epochs: auto
  batch_size: auto
  learning_rate: auto
  weight_decay: auto
  dropout: auto
  loss: null             # softmax, or squared for regression
  label_smoothing: null  # 0.05
  validation_fraction: 0.0
  patience: null
  class_weight: null
  memory_limit: ${memory_limit}
