# The paper's data sets bring the paper's settings. On other data MANDy chooses its own.
name: mandy
_target_: ttlearn.MANDyClassifier
ridge: ${oc.select:dataset.paper.ridge,auto}
solver: auto
tol: null
max_iter: 200
max_support: null
fit_intercept: ${oc.select:dataset.paper.fit_intercept,auto}
class_weight: null
device: null
memory_limit: ${memory_limit}
