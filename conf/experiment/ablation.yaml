# @package _global_
# A quick trial of a setting, which never sees the test images.
train_size: 5000
validation_size: 10000
test: false
figures: false
