name: digits
_target_: ttlearn.datasets.builtin.load_digits
alpha: auto
