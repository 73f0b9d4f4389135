# docs/your-data.md explains these.
name: files
_target_: ttlearn.datasets.files.load_files
alpha: auto
train: ???
test: null
train_labels: null
test_labels: null
label: null
ignore: []
task: classification
shape: null
encoding: null
sheet: null
header: null
delimiter: null
decimal: null
groups: null
ordered: null
test_size: 0.2
scaling: auto
# For task=dynamics; docs/dynamics.md explains these.
time: null
trajectory: null
states: null
controls: null
step: null
