# A non-negative tree, which is the distribution of the samples. It takes them in their own units.
name: density
_target_: ttlearn.TreeDensity
rank: 16  # or one for each level, such as [64,64,64,128,256]
epochs: auto
bins: auto
contamination: 0.05
memory_limit: ${memory_limit}
