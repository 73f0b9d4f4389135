train_size: null
validation_size: null
test: true
curve: null
seed: 0
deskew: false
ordering: null
augment:
  shift: 0
  flip: false
  copies: 0
  rotation: 0
  scaling: 0
  shear: 0
tune:
  method: null
  alpha_factors: null
  ridges: null
  samples: null
memory_limit: null
train_score_size: 2000
figures: false
force: false
name: null
mlflow_experiment: ttlearn
checkpoint_dir: outputs/checkpoints
dask_address: null
basis:
  _target_: ttlearn.basis.Trigonometric
  alpha: auto
  degree: null
resolution:
  name: full
  pool: 1
features:
  name: pixels
method:
  name: arr
  rank: 2
  sweeps: 5
  rcond: 0.01
  init: ones
  micro_solver: truncate
  precision: auto
  validation_fraction: 0.0
  patience: 2
  n_jobs: null
  fit_intercept: false
  class_weight: null
  memory_limit: null
dataset:
  name: files
  alpha: auto
  train: table.csv
  test: table.csv
  train_labels: null
  test_labels: null
  label: 'y'
  ignore: []
  task: classification
  shape: null
  encoding: null
  sheet: null
  test_size: 0.2
  scaling: auto
  time: null
  trajectory: null
  controls: null
  step: null
