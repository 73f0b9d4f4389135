name: mlp
hidden: 128
epochs: 5
seeds: 10
