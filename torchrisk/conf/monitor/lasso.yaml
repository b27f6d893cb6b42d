_target_: torchrisk.Lasso
degree: 1
penalty: null
folds: 5
criterion: error
sparse: false
