_target_: torchrisk.Dynamic
inner_samples: null
first_share: null
margin: null
scenarios: null
scenario_cost: null
