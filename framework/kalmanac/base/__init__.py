"""What every layer uses: errors, limits, seeds, tasks, checkpoints, the codec and the registries."""
