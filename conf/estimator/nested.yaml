_target_: torchrisk.Nested
scenarios: null
inner_samples: null
scenario_cost: null
allocate: null
antithetic: false
