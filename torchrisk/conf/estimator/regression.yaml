_target_: torchrisk.Regression
proxy: ${proxy}
trainer: ${trainer}
scenarios: null
