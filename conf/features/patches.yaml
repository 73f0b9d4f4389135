name: patches
_target_: ttlearn.images.PatchFilters
alpha: 1.2  # these features have a total variance of 1
size: 5
filters: 128
threshold: 0.5
cells: 6
components: 400
whitening: 0.0
