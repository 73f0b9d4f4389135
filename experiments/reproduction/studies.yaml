# The runs behind results/. Each line is the overrides of a run or of a sweep.
# `python experiments/report.py --run STUDY...` runs those that are missing.
# The fit times of headline, paper, best and yardsticks are published: run those on an idle machine.

# The paper's eight results on all 60,000 images, with MANDy's fast default solver.
headline:
  - experiment=mnist_reduced_mandy,fashion_reduced_mandy,mnist_full_mandy,fashion_full_mandy
  - experiment=mnist_reduced_arr,fashion_reduced_arr,mnist_full_arr,fashion_full_arr

# Its eight curves of twelve sizes, with MANDy's exact solver, and its neural network.
paper:
  - experiment=mnist_reduced_arr,fashion_reduced_arr,mnist_full_arr,fashion_full_arr
  - experiment=mnist_reduced_arr,fashion_reduced_arr train_size=range(5000,60000,5000)
  - experiment=mnist_reduced_mandy,fashion_reduced_mandy curve=5000 train_score_size=60000
  - experiment=mnist_full_arr,fashion_full_arr train_size=range(5000,60000,5000)
  - experiment=mnist_full_mandy,fashion_full_mandy curve=5000
  - dataset=mnist,fashion resolution=reduced,full method=mlp
  - dataset=mnist,fashion resolution=reduced,full method=mlp train_size=5000,20000 figures=false

# The default solver, and the Gaussian kernel with the same bandwidth.
kernels:
  - dataset=mnist,fashion method=mandy
  - dataset=mnist method=gaussian

# The same training images in other orders.
spread:
  - experiment=mnist_reduced_arr,fashion_reduced_arr train_size=10000 shuffle=true seed=range(1,9)
    figures=false
  - experiment=mnist_full_arr,fashion_full_arr train_size=5000 shuffle=true seed=range(1,5)
    figures=false
  - dataset=mnist method.solver=greedy method.ridge=1e-3
  - dataset=mnist method.solver=greedy method.ridge=1e-3 shuffle=true seed=range(1,6) figures=false

dmrg:
  - dataset=mnist method=dmrg

alpha:
  - dataset=mnist train_size=20000 validation_size=10000 test=false figures=false
    basis.alpha=0.3,0.45,0.5969026041820606,0.75,0.9,1.5707963267948966

# The moves of the augmented experiments, with a smaller support than theirs.
augmentation:
  - experiment=mnist_million validation_size=10000 test=false figures=false
    method.max_support=12288 method.tol=1e-3 augment.shift=0.75,1.5 augment.rotation=8,15
  - experiment=mnist_augmented validation_size=10000 test=false figures=false
    method.max_support=8192 method.tol=1e-3 augment.copies=4 augment.rotation=5,12
  - experiment=fashion_augmented validation_size=10000 test=false figures=false
    method.max_support=20480 method.tol=1e-3 augment.copies=3 augment.shift=0,1

augmented:
  - experiment=mnist_million,mnist_augmented,fashion_augmented figures=false

# The rank of the best tensor trains.
hinge_choice:
  - experiment=mnist_hinge_best validation_size=10000 test=false figures=false
    method.rank=10,12 augment.copies=6 augment.shift=1.5
  - experiment=fashion_hinge_best validation_size=10000 test=false figures=false
    method.rank=12,16 augment.copies=3 augment.shift=0.5

hinge_best:
  - experiment=mnist_hinge_best,fashion_hinge_best figures=false

# The moves, the ranks and the dropout of the best trees. The benchmark tests them.
ttn_choice:
  - experiment=mnist_ttn_best validation_size=10000 test=false figures=false
    method.rank=16 augment.shift=1,2
  - experiment=mnist_ttn_best validation_size=10000 test=false figures=false
    method.rank=[16,32,64,128,256] augment.shift=2
  - experiment=fashion_ttn_best validation_size=10000 test=false figures=false
    method.rank=16 augment.shift=0,1 method.dropout=0.1
  - experiment=fashion_ttn_best validation_size=10000 test=false figures=false
    method.rank=[16,32,64,128,256] augment.shift=1 method.dropout=0.05,0.1
  - experiment=fashion_ttn_best validation_size=10000 test=false figures=false
    method.rank=[16,32,64,128,256] augment.shift=0 method.dropout=0.15
  - experiment=fashion_ttn_best validation_size=10000 test=false figures=false
    method.rank=[16,32,64,128,256] augment.shift=1 method.dropout=0.1 method.weight_decay=0.01

best:
  - experiment=mnist_best,fashion_best,mnist_full_tuned,mnist_arr_best,fashion_arr_best

yardsticks:
  - dataset=mnist,fashion method=mlp method.seeds=1 figures=false
  - dataset=mnist,fashion method=svc figures=false

ablation:
  - experiment=ablation dataset=mnist,fashion
  - experiment=ablation dataset=mnist deskew=true
  - experiment=ablation dataset=mnist augment.shift=1
  - experiment=ablation dataset=fashion augment.flip=true
  - experiment=ablation dataset=mnist resolution=full
  - experiment=ablation dataset=mnist resolution=full tune.method=loo,validation
  - experiment=ablation dataset=mnist,fashion features=gradients method.ridge=0.01
  - experiment=ablation dataset=mnist features=gradients,both method.ridge=0.01 deskew=true
  - experiment=ablation dataset=fashion features=patches method.ridge=0.01
  - experiment=ablation dataset=fashion features=patches method.ridge=0.01 features.size=4
    features.filters=64 features.cells=7 features.components=600 features.whitening=0,0.4
  - experiment=ablation dataset=mnist method=arr method.rank=6 method.init=ones,identity,random,data
  - experiment=ablation dataset=mnist method=arr method.rank=6 method.init=ones,data
    ordering=snake,hilbert,dct
  - experiment=ablation dataset=mnist method=arr method.rank=6 method.init=data
    method.validation_fraction=0.1
  - experiment=ablation dataset=mnist method=arr method.rank=6 method.init=data features=gradients
    features.components=80 deskew=true method.micro_solver=truncate,tikhonov
  - experiment=ablation dataset=mnist method=arr method.rank=6 method.init=identity features=gradients
    features.components=80 deskew=true method.micro_solver=tikhonov
  - experiment=ablation dataset=fashion method=arr method.rank=6 method.init=identity,data
    features=patches features.size=4 features.filters=64 features.cells=7 features.components=150
    features.whitening=0.4 method.sweeps=3
  - experiment=ablation dataset=fashion features=gradients method.ridge=0.01 augment.flip=true
  - experiment=ablation dataset=mnist method=arr resolution=full method.rank=6 method.sweeps=1
    method.init=ones,identity,random,data
  - experiment=ablation dataset=fashion method=arr method.init=identity features=gradients
    features.components=40 method.rcond=0.003 method.sweeps=10 method.validation_fraction=0,0.1
