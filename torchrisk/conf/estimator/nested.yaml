_target_: torchrisk.Nested
scenarios: null
inner_samples: null
antithetic: false
