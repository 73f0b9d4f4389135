# EquationLearner, for dataset=lorenz and dataset.task=dynamics.
name: equations
_target_: ttlearn.dynamics.EquationLearner
degree: 3
basis: auto  # or polynomial, or trigonometric
order: 1
discrete: false
route: auto
