# EquationLearner, for dataset=lorenz and dataset.task=dynamics.
name: equations
degree: 3
basis: null  # or trigonometric
order: 1
discrete: false
route: auto
