# scikit-learn's SVC, as a baseline. It writes no model file.
name: svc
_target_: sklearn.svm.SVC
C: 10.0
gamma: scale
