_target_: torchrisk.Network
width: 48
depth: 2
greeks: true
epochs: 100
patience: 8
batch_size: 1024
learning_rate: 0.01
