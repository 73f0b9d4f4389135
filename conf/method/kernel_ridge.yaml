# scikit-learn's KernelRidge, as a baseline. It writes no model file.
name: kernel_ridge
_target_: ttlearn.lab.baselines.KernelRidgeClassifier
ridge: 1.0e-2
gamma: 0.18  # alpha^2 / 2, for the paper's alpha
