"""What a computation needs of its machine: devices, progress, files and checkpoints."""
