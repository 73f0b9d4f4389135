# Kernel MANDy with exp(-alpha sum |x - y|) in place of the product kernel.
defaults:
  - mandy
  - _self_

name: laplace
_target_: ttlearn.MANDyClassifier
_kernel_: ttlearn.basis.LaplaceKernel
