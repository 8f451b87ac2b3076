"""How a fit runs: progress, checkpoints, devices and Adam."""
