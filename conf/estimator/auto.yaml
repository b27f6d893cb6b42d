_target_: torchrisk.Auto
proxy: ${proxy}
trainer: ${trainer}
scenarios: null
