# The runs behind results/. Each line is the overrides of a run or of a sweep.
# `python experiments/report.py --run STUDY...` runs those that are missing.

paper:
  - experiment=mnist_reduced_mandy,fashion_reduced_mandy curve=5000 train_score_size=60000
  - experiment=mnist_full_mandy,fashion_full_mandy
  - experiment=mnist_full_mandy,fashion_full_mandy train_size=range(5000,60000,5000) figures=false
  - experiment=mnist_reduced_arr,fashion_reduced_arr,mnist_full_arr,fashion_full_arr
  - experiment=mnist_reduced_arr,fashion_reduced_arr train_size=range(5000,60000,5000)
  - experiment=mnist_full_arr,fashion_full_arr train_size=range(5000,60000,5000)
  - dataset=mnist,fashion resolution=reduced,full method=mlp
  - dataset=mnist,fashion resolution=reduced,full method=mlp train_size=5000,20000 figures=false

# The default solver, and the Gaussian kernel with the same bandwidth.
kernels:
  - dataset=mnist,fashion method=mandy
  - dataset=mnist method=gaussian

dmrg:
  - dataset=mnist method=dmrg

alpha:
  - dataset=mnist train_size=20000 validation_size=10000 test=false figures=false
    basis.alpha=0.3,0.45,0.5969026041820606,0.75,0.9,1.5707963267948966
