accelerator: gpu
callbacks: []
