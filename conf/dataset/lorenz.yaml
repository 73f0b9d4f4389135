# @package _global_
defaults:
  - override /method: equations

dataset:
  name: lorenz
  _target_: ttlearn.datasets.trajectories.simulate_lorenz
  alpha: auto
  points: 5000  # 0.01 apart
  noise: 0.01   # of each variable's standard deviation
