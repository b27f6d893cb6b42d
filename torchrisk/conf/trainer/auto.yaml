accelerator: auto
callbacks: []
