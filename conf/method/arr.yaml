# The paper's data sets bring the paper's settings. On other data ARR chooses its own, and its loss.
name: arr
_target_: ttlearn.ARRClassifier
rank: 10
sweeps: ${oc.select:dataset.paper.sweeps,auto}
rcond: 1.0e-2
init: ${oc.select:dataset.arr_init.${resolution.name},${oc.select:dataset.paper.init,auto}}
micro_solver: truncate
precision: auto
validation_fraction: 0.0
patience: 2
n_jobs: null
fit_intercept: ${oc.select:dataset.paper.fit_intercept,null}
class_weight: null
memory_limit: ${memory_limit}
