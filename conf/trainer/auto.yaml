accelerator: auto
strategy: auto
devices: 1
logger: null
folder: null
callbacks: []
