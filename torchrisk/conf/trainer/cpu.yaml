accelerator: cpu
callbacks: []
