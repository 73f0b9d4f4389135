# Gradient histograms beside patch filters. Only the outer alpha counts.
defaults:
  - gradients@gradients
  - patches@patches
  - _self_

name: both
_target_: ttlearn.images.Joined
alpha: 1.0
gradients:
  whitening: 0.2
patches:
  size: 6
  filters: 32
  components: 250
  whitening: 0.2
