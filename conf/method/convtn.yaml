# @package _global_
# A convolutional tensor network. It draws augment.shift and augment.flip inside its epochs.
defaults:
  - override /basis: standardised

method:
  name: convtn
  _target_: ttlearn.ConvTNClassifier
  ranks: auto            # or levels, such as [16p,32p,128d]
  epochs: auto
  batch_size: auto
  learning_rate: auto
  weight_decay: auto
  dropout: auto
  precision: auto
  loss: null             # softmax, or squared for regression
  label_smoothing: null  # 0.1
  validation_fraction: 0.0
  patience: null
  class_weight: null
  memory_limit: ${memory_limit}
