# AutoClassifier or AutoRegressor, which choose their own features and settings.
name: auto
_target_: ttlearn.AutoClassifier
class_weight: null
memory_limit: ${memory_limit}
