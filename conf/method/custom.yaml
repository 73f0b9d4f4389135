# Any scikit-learn estimator. Add its arguments as +method.NAME=VALUE.
name: custom
_target_: ???
