_target_: torchrisk.Multilevel
adaptive: true
antithetic: true
initial_samples: 2
initial_scenarios: 1024
max_level: 12
margin: 3
exponent: null
