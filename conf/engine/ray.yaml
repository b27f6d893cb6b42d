_target_: torchrisk.RayEngine
address: null
workers: null
gpus_per_task: 1
retries: 3
