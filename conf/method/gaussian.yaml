# Kernel MANDy with exp(-alpha^2 |x - y|^2 / 2) in place of the product kernel.
defaults:
  - mandy
  - _self_

name: gaussian
_target_: ttlearn.MANDyClassifier
_kernel_: ttlearn.basis.GaussianKernel
