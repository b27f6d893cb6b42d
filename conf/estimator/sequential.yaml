_target_: torchrisk.Sequential
scenarios: null
initial_samples: 2
variances: estimated
