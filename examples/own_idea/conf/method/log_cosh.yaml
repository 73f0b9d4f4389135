name: log_cosh
_target_: ttlearn.ARRClassifier
rank: 6
ridge: 0.01
loss:
  _target_: mylab.LogCosh
