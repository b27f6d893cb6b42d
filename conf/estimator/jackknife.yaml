_target_: torchrisk.Jackknife
sections: 2
scenarios: null
inner_samples: null
scenario_cost: null
