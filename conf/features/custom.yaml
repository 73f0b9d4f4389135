# Any scikit-learn transformer. Add its arguments as +features.NAME=VALUE.
name: custom
_target_: ???
