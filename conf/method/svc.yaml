# scikit-learn's SVC, as a baseline. It writes no model file.
name: svc
C: 10.0
gamma: scale
