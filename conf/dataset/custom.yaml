# A function that returns (X, y), (X, y, groups) or (X, y, X_test, y_test). Add its arguments as
# +dataset.NAME=VALUE. docs/extending.md explains the other keys.
name: custom
_target_: ???
task: null
shape: null
test_size: null
ordered: null
groups: null
scaling: auto
