_target_: torchrisk.Smooth
proxy: ${proxy}
continuations: null
width: 48
steps: 3000
