"""What every training of a network uses: settings, devices, checkpoints and callbacks."""
