_target_: torchrisk.Regression
proxy: ${proxy}
by_part: true
trainer: ${trainer}
scenarios: null
