# The top vectors of a convolutional tensor network, which is first fitted to the training labels.
name: convtn
_target_: ttlearn.ConvTNClassifier
alpha: auto
ranks: auto
epochs: auto
dropout: auto
shift: 0
flip: false
