# A pretrained vision network. It needs the extra "torch"; docs/image-features.md explains the keys.
name: pretrained
_target_: ttlearn.images.Pretrained
alpha: auto
model: facebook/dinov2-small
revision: null
download: false
batch_size: 8
cache: true
