name: mlp
_target_: ttlearn.estimators.MLPBaseline
hidden: 128
epochs: 5
seeds: 10
