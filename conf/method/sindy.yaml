name: sindy
_target_: ttlearn.SINDyRegressor
threshold: 1.0e-11
cutoff: 0.0
relative_cutoff: 0.0
memory_limit: ${memory_limit}
