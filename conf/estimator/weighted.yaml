_target_: torchrisk.Weighted
proxy: ${proxy}
weights: null
importance_sampling: false
smoothing: 1
by_part: true
trainer: ${trainer}
scenarios: null
