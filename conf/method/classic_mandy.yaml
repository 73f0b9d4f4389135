name: classic_mandy
_target_: ttlearn.ClassicMANDyRegressor
threshold: 1.0e-11
memory_limit: ${memory_limit}
