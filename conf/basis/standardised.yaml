# The leaves of a tree: [1, z] for each standardised feature z.
_target_: ttlearn.basis.Standardised
degree: null  # 1 for pictures; the tree chooses it for a table
