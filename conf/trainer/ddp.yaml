accelerator: auto
strategy: ddp
devices: 2
logger: null
folder: null
callbacks: []
