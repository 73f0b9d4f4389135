# docs/configuration.md explains every key. Later groups may override earlier ones.
defaults:
  - _self_
  - basis: auto
  - resolution: full
  - features: pixels
  - method: mandy
  - dataset: digits
  - experiment: null

train_size: null       # the first N training samples
subset: first          # random: a seeded, stratified draw of N instead
shuffle: false         # true: put them in a random order, which seed chooses
validation_size: null  # a count or a fraction, held out of the training samples
folds: null            # cross-validate in this many folds of the training samples
test: true             # false: score the validation samples only
curve: null            # MANDy: also solve every Nth training size, all exactly, from one factorisation
seed: 0

deskew: false
ordering: null         # of the cores: snake, hilbert or dct; null is rows
augment:
  shift: 0             # add copies moved by this many pixels up, down, left and right
  flip: false          # add mirror images
  copies: 0            # for solver=greedy, arr_hinge or ttn: stream this many random copies of each image, itself included
  rotation: 0          # of those copies: up to this many degrees,
  scaling: 0           # this share,
  shear: 0             # and this many pixels sideways per pixel down
tune:
  method: null         # loo or validation: choose MANDy's alpha and ridge
  alpha_factors: null
  ridges: null
  samples: null

memory_limit: null     # such as 4GB
train_score_size: 2000 # training samples to score
figures: true
objective: null        # the metric that a job returns to a search; null is the validation score
force: false           # run even if the same run has finished before
name: null             # in MLflow
mlflow_experiment: ttlearn
checkpoint_dir: outputs/checkpoints
dask_address: null

hydra:
  callbacks:
    sweep_table:
      _target_: ttlearn.lab.sweep_table.SweepStart
  job:
    name: run
    chdir: false
  # Microseconds keep runs that start together apart.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
      file:
        encoding: utf-8
        errors: backslashreplace
  help:
    app_name: ttlearn
