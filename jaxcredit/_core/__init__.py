"""What every layer uses: errors, checks, limits, devices, batches, progress and safe writing."""
