_target_: torchrisk.Lasso
degree: 1
penalty: null
folds: 5
criterion: deviance
sparse: false
