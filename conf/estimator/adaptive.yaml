_target_: torchrisk.Adaptive
initial_scenarios: 500
initial_samples: 2
epoch: null
variances: estimated
